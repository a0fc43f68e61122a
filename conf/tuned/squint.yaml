# @package _global_
# The baselines' options for squint, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 1, spare_sequences: 2}
  mmle_tuned: {noise_stop: 10.0}
  omp_fine: {delay_oversampling: 2, doppler_oversampling: 2, margin: 6.0}
  rg_bl: {iterations: 20, noise_scale: 8.0}
  sbl: {iterations: 20, noise_scale: 8.0}
  threshold: {sigmas: 4.0}
  tse: {noise_stop: 10.0}
