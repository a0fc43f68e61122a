# @package _global_
# OFDM, with the pilot and receiver of `make rivals`.
defaults:
- override /waveform: ofdm
- override /pilots: superimposed
- override /estimators:
  - turbo
- override /detectors:
  - ep
- override /tuned: ofdm
waveform:
  prefix: 3
pilot_to_data_db:
- -10
