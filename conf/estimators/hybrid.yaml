# The read-off inside its window, and model_dependent outside.
hybrid:
  _target_: otfs_torch.estimators.Hybrid
