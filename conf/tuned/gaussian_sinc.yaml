# @package _global_
# The baselines' options for gaussian_sinc, from `make tune`.
tuning:
  newton: {margin: 1.0}
  omp: {ridge: 1.0}
  rg_bl: {noise_scale: 3.0}
  sbl: {noise_scale: 3.0}
