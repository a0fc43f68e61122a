# @package _global_
# The baselines' options for mimo_embedded, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 1, ridge: 0.0, spare_sequences: 2}
  focuss: {delay_oversampling: 1, doppler_oversampling: 1, norm: 0.1, regularisation: 0.5}
  omp: {margin: 0.0}
  omp_fine: {delay_oversampling: 2, doppler_oversampling: 2}
  rg_bl: {delay_oversampling: 1, doppler_oversampling: 1}
  rg_omp: {margin: 0.0}
  sbl: {delay_oversampling: 1, doppler_oversampling: 1}
  wiener: {delay_oversampling: 1, doppler_oversampling: 1}
