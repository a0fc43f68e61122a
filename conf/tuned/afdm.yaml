# @package _global_
# The baselines' options for afdm, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 4, spare_sequences: 2}
  focuss: {regularisation: 0.5}
  newton: {margin: 1.0}
  omp: {ridge: 1.0}
  omp_fine: {ridge: 8.0}
  path_by_path: {tolerance: 5.0}
  rg_omp: {ridge: 1.0}
  threshold: {sigmas: 2.0}
