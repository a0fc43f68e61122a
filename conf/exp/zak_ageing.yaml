# @package _global_
# zak_hybrid with the pilot sent one frame before its data, as a radio must.
defaults:
  - override /estimators: [model_free, hybrid, mmle, wiener, sbl, newton, fusion, unrolled_newton, perfect, genie, crlb]
  - override /tuned: zak_hybrid

name: zak_ageing
pilot_lead: 1
pilot_snr_db: [0, 10, 20, 30, 40]
data_snr_db: [15]
training:
  steps: 300
  validate_every: 50
