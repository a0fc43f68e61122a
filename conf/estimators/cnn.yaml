# Shipped, and trained on zak_cnn's link and channel.
cnn:
  _target_: otfs_torch.estimators.CNN
  checkpoint: cnn
