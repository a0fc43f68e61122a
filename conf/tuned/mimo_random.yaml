# @package _global_
# The baselines' options for mimo_random, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 1, spare_sequences: 2}
  focuss: {regularisation: 1.0}
  omp: {ridge: 8.0}
  omp_fine: {delay_oversampling: 2, doppler_oversampling: 2, margin: 0.0, ridge: 8.0}
  rg_bl: {iterations: 20, noise_scale: 3.0}
  rg_omp: {ridge: 1.0}
  sbl: {noise_scale: 3.0}
