# @package _global_
# The baselines' options for mimo_rg, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 1, spare_sequences: 2}
  focuss: {norm: 0.1, regularisation: 1.0}
  newton: {margin: 6.0}
  omp: {margin: 3.5}
  omp_fine: {delay_oversampling: 2, doppler_oversampling: 2, margin: 1.5, ridge: 8.0}
  rg_bl: {iterations: 20, noise_scale: 3.0}
  rg_omp: {margin: 3.5, ridge: 1.0}
  sbl: {iterations: 20, noise_scale: 8.0}
