# OMP in a receiver that assumes no squint.
omp_ignoring_squint:
  _target_: otfs_torch.estimators.OMP
  assume: {squint_carrier: null}
