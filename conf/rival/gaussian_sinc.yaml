# @package _global_
# Zak-OTFS with gaussian_sinc pulses, with the pilot and receiver of `make rivals`.
defaults:
- override /waveform: zak
- override /pilots: superimposed
- override /estimators:
  - turbo
- override /detectors:
  - ep
- override /tuned: gaussian_sinc
waveform:
  pulse: gaussian_sinc
pilot_to_data_db:
- -13
