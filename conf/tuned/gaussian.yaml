# @package _global_
# The baselines' options for gaussian, from `make tune`.
tuning:
  bem: {basis: slepian, oversampling: 2, spare_sequences: 0}
  newton: {margin: 1.0}
  omp: {ridge: 8.0}
  omp_fine: {ridge: 8.0}
  rg_omp: {ridge: 8.0}
  threshold: {sigmas: 1.0}
