# @package _global_
# The baselines' options for mimo_embedded, from `make tune`.
estimators:
  focuss: {delay_oversampling: 1, doppler_oversampling: 1, norm: 0.1, regularisation: 1.0}
  rg_bl: {delay_oversampling: 1, doppler_oversampling: 1, noise_scale: 3.0}
  sbl: {delay_oversampling: 1, doppler_oversampling: 1, noise_scale: 4.0}
  wiener: {delay_oversampling: 1, doppler_oversampling: 1}
