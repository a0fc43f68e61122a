# @package _global_
# AFDM, with the pilot and receiver of `make rivals`.
defaults:
- override /waveform: afdm
- override /pilots: embedded
- override /estimators:
  - turbo
- override /detectors:
  - ep
- override /tuned: afdm
pilot_to_data_db:
- -13
