# @package _global_
# The baselines' options for aero_mmle, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 4, spare_sequences: 2, spare_taps: 8}
  focuss: {norm: 0.1, regularisation: 1.0}
  mmle_tuned: {max_paths: 40}
  newton: {margin: 6.0}
  omp_fine: {margin: 1.5, ridge: 8.0}
  rg_bl: {noise_scale: 8.0}
  sbl: {noise_scale: 8.0}
  threshold: {region: frame}
  tse: {max_paths: 40, noise_stop: 10.0, tolerance: 1.0e-05}
