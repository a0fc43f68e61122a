# @package _global_
# The baselines' options for otfs_vs_ofdm, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 4, spare_sequences: 2}
  focuss: {regularisation: 1.0}
  newton: {margin: 1.0}
  offgrid_sbl: {max_paths: 48}
  omp: {ridge: 1.0}
  path_by_path: {tolerance: 5.0}
  rg_bl: {noise_scale: 3.0}
  rg_omp: {ridge: 1.0}
  sbl: {noise_scale: 3.0}
  tse: {noise_stop: 6.0}
