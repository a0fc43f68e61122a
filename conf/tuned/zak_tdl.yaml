# @package _global_
# The baselines' options for zak_tdl, from `make tune`.
tuning:
  bem: {spare_taps: 8}
  focuss: {norm: 0.1, regularisation: 0.5}
  mmle_tuned: {max_paths: 40, noise_stop: 0.0}
  newton: {margin: 1.0}
  offgrid_sbl: {max_paths: 48, sparsity: 100.0}
  omp: {margin: 0.0}
  omp_fine: {ridge: 8.0}
  path_by_path: {max_paths: 30, tolerance: 5.0}
  rg_bl: {noise_scale: 3.0}
  rg_omp: {margin: 0.0}
  sbl: {noise_scale: 3.0}
  threshold: {sigmas: 1.0}
  tse: {max_paths: 40, tolerance: 1.0e-05}
