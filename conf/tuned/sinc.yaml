# @package _global_
# The baselines' options for sinc, from `make tune`.
tuning:
  omp: {ridge: 1.0}
  rg_bl: {noise_scale: 3.0}
  sbl: {noise_scale: 3.0}
