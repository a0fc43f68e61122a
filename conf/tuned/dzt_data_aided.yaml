# @package _global_
# The baselines' options for dzt_data_aided, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 4, spare_sequences: 2}
  focuss: {norm: 0.1, regularisation: 0.5}
  mmle_tuned: {max_paths: 40, noise_stop: 10.0}
  offgrid_sbl: {max_paths: 48}
  omp_fine: {ridge: 8.0}
  rg_bl: {noise_scale: 1.0}
  sbl: {noise_scale: 1.0}
  tse: {max_paths: 40, tolerance: 1.0e-05}
