# @package _global_
# The baselines' options for rrc, from `make tune`.
tuning:
  omp: {margin: 3.5, ridge: 1.0}
  rg_bl: {noise_scale: 3.0}
  sbl: {noise_scale: 3.0}
