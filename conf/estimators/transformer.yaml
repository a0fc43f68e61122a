# Shipped, and trained on zak_hybrid's link and channel.
transformer:
  _target_: otfs_torch.estimators.Transformer
  checkpoint: transformer
