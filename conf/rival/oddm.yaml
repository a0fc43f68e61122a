# @package _global_
# ODDM with a roll-off of 0.1, with the pilot and receiver of `make rivals`.
defaults:
- override /waveform: oddm
- override /pilots: superimposed
- override /estimators:
  - turbo
- override /detectors:
  - ep
- override /tuned: oddm
waveform:
  rolloff: 0.1
pilot_to_data_db:
- -10
