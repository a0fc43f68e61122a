# OMP with one support for all antennas.
rg_omp:
  _target_: otfs_torch.estimators.RGOMP
