# @package _global_
# The baselines' options for aero_mmle, from `make tune`.
estimators:
  sbl: {noise_scale: 4.0}
