# @package _global_
# OCDM, with the pilot and receiver of `make rivals`.
defaults:
- override /waveform: ocdm
- override /pilots: superimposed
- override /estimators:
  - turbo
- override /detectors:
  - ep
- override /tuned: ocdm
pilot_to_data_db:
- -13
