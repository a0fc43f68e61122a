# @package _global_
# The baselines' options for oddm, from `make tune`.
tuning:
  newton: {margin: 1.0}
  omp: {margin: 0.0, ridge: 1.0}
