# @package _global_
# The Zak link with an embedded pilot, 16-QAM and the half-rate 5G code.
defaults:
  - override /pilots: embedded
  - override /code: ldpc
  - override /estimators: [hybrid, mmle, wiener, newton, turbo, fusion, perfect]
  - override /tuned: zak_coded

name: zak_coded
qam: 16
frames: 128
pilot_to_data_db: [-10]
data_snr_db: [8, 12, 16, 20]
training:
  steps: 200
  batch_size: 16
  pilot_snr_db: [-6, 10]
  data_snr_db: [8, 20]
