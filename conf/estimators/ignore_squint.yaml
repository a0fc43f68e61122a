# Oracle: the true paths with squint ignored.
ignore_squint:
  _target_: otfs_torch.benchmark.IgnoreSquint
