# M-FOCUSS: re-weighted minimum norm.
focuss:
  _target_: otfs_torch.estimators.FOCUSS
