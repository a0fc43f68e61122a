# @package _global_
# The baselines' options for squint, from `make tune`.
estimators:
  sbl: {iterations: 20, noise_scale: 8.0}
