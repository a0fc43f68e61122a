# @package _global_
# The same link on TDL-A at 3 kHz.
defaults:
  - override /channel: tdl_a
  - override /estimators: [model_free, model_dependent, hybrid, mmle, wiener, sbl, newton, fusion, perfect, genie, crlb]
  - override /tuned: zak_tdl

name: zak_tdl
frames: 256
pilot_snr_db: [0, 10, 20, 30]
data_snr_db: [15]
training:
  steps: 400
  batch_size: 16
