# @package _global_
# Zak-OTFS with rrc pulses, with the pilot and receiver of `make rivals`.
defaults:
- override /waveform: zak
- override /pilots: superimposed
- override /estimators:
  - turbo
- override /detectors:
  - ep
- override /tuned: rrc
waveform:
  pulse: rrc
pilot_to_data_db:
- -13
