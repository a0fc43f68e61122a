# SBL with variances that all antennas share.
rg_bl:
  _target_: otfs_torch.estimators.RGBL
