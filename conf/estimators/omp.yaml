# Orthogonal matching pursuit on whole bins.
omp:
  _target_: otfs_torch.estimators.OMP
