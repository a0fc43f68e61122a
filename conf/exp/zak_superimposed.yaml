# @package _global_
# The Zak link with a chirp of 5% of the data's energy on top of the data.
defaults:
  - override /pilots: superimposed
  - override /estimators: [wiener, newton, turbo, fusion, perfect, genie_pilot, genie]
  - override /detectors: [lmmse, ep]
  - override /tuned: zak_superimposed

name: zak_superimposed
frames: 128
pilot_to_data_db: [-13.0103]
data_snr_db: [5, 10, 15, 20]
training:
  steps: 200
  batch_size: 16
  pilot_snr_db: [-8, 10]
  data_snr_db: [5, 20]
