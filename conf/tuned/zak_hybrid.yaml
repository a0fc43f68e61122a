# @package _global_
# The baselines' options for zak_hybrid, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 4, spare_sequences: 2, spare_taps: 8}
  focuss: {norm: 0.1, regularisation: 0.5}
  mmle_tuned: {max_paths: 40, noise_stop: 0.0}
  offgrid_sbl: {max_paths: 48}
  path_by_path: {max_paths: 30, tolerance: 5.0}
  rg_bl: {noise_scale: 3.0}
  sbl: {noise_scale: 3.0}
  threshold: {sigmas: 1.0}
  tse: {max_paths: 40, tolerance: 1.0e-05}
