# Follows paths through a sequence, and predicts the data's channel.
tracker:
  _target_: otfs_torch.estimators.Tracker
