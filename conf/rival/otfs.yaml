# @package _global_
# OTFS with one prefix, with the pilot and receiver of `make rivals`.
defaults:
- override /waveform: sampled
- override /pilots: superimposed
- override /estimators:
  - turbo
- override /detectors:
  - ep
- override /tuned: otfs
pilot_to_data_db:
- -10
