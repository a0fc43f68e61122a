# The linear MMSE filter for power spread evenly.
wiener:
  _target_: otfs_torch.estimators.Wiener
