# @package _global_
# zak_hybrid with 16 rays a tap, so that each tap has a Jakes spectrum.
defaults:
  - override /channel: veh_a_jakes
  - override /estimators: [model_free, model_dependent, hybrid, mmle, wiener, sbl, newton, fusion, perfect, genie]
  - override /tuned: zak_jakes

name: zak_jakes
frames: 256
pilot_snr_db: [0, 10, 20, 30]
data_snr_db: [15]
training:
  steps: 400
  batch_size: 16
