# Oracle: the read-off, and the true taps out to kappa periods.
true_support:
  _target_: otfs_torch.benchmark.TrueSupport
