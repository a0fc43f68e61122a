# Sparse Bayesian learning on a fine grid.
sbl:
  _target_: otfs_torch.estimators.SBL
