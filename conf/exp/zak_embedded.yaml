# @package _global_
# The same link with an embedded pilot as strong as all the data.
defaults:
  - override /pilots: embedded
  - override /estimators: [model_free, model_dependent, hybrid, mmle, wiener, sbl, newton, fusion, perfect, genie_pilot, genie, crlb]
  - override /tuned: zak_embedded

name: zak_embedded
pilot_to_data_db: [0]
data_snr_db: [5, 10, 15, 20, 25]
training:
  steps: 600
  data_snr_db: [5, 25]
