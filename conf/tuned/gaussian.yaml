# @package _global_
# The baselines' options for gaussian, from `make tune`.
tuning:
  newton: {margin: 1.0}
  omp: {ridge: 8.0}
  threshold: {sigmas: 1.0}
