# @package _global_
# Zak-OTFS with gaussian pulses, with the pilot and receiver of `make rivals`.
defaults:
- override /waveform: zak
- override /pilots: embedded_box
- override /estimators:
  - turbo
- override /detectors:
  - ep
- override /tuned: gaussian
waveform:
  pulse: gaussian
pilot_to_data_db:
- -13
