# 1D off-grid SBL, with first-order offsets.
offgrid_sbl:
  _target_: otfs_torch.estimators.OffGridSBL
