# Orthogonal matching pursuit on quarter bins.
omp_fine:
  _target_: otfs_torch.estimators.OMP
  delay_oversampling: 4
  doppler_oversampling: 4
  margin: 0.0
  ridge: 1.0
