# @package _global_
# The baselines' options for gaussian, from `make tune`.
tuning:
  newton: {margin: 1.0}
  omp: {ridge: 8.0}
  omp_fine: {ridge: 8.0}
  rg_omp: {ridge: 8.0}
  threshold: {sigmas: 1.0}
