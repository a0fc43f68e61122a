# OFDM's usual estimator: least squares on the pilots, interpolated linearly.
ls:
  _target_: otfs_torch.estimators.Interpolation
