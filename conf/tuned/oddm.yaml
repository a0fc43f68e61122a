# @package _global_
# The baselines' options for oddm, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 4, spare_sequences: 2}
  focuss: {regularisation: 0.5}
  newton: {margin: 1.0}
  omp: {margin: 0.0, ridge: 1.0}
  path_by_path: {tolerance: 5.0}
  rg_omp: {margin: 0.0, ridge: 1.0}
  tse: {noise_stop: 6.0}
