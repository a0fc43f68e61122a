# The read-off taps that stand above the noise.
threshold:
  _target_: otfs_torch.estimators.Threshold
