# Estimate, detect, and estimate again with the detected frame.
data_aided:
  _target_: otfs_torch.estimators.DataAided
