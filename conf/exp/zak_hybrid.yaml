# @package _global_
# Zak-OTFS, 64 × 24, on Veh-A with an exclusive pilot.
defaults:
  - override /estimators: [model_free, model_dependent, hybrid, mmle, wiener, sbl, newton, fusion, unrolled_newton, perfect, genie, crlb]
  - override /tuned: zak_hybrid

name: zak_hybrid
pilot_snr_db: [0, 10, 15, 20, 30]
data_snr_db: [10, 15, 20]
training:
  steps: 300
  validate_every: 50
