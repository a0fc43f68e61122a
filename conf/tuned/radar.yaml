# @package _global_
# The baselines' options for radar, from `make tune`.
tuning:
  newton: {margin: 6.0}
  omp_fine: {margin: 6.0}
