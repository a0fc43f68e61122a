# Zak paper, Fig. 7: the read-off with the true taps out to κ periods.
frames: 256
settings:
  - +exp=zak_hybrid
  - estimators=[true_support]
  - pilot_snr_db=[30]
  - data_snr_db=[20]
variants:
  sinc: []
  gaussian:
    - waveform.pulse=gaussian
sweep:
  estimators.true_support.kappa: [1, 2, 3, 4]
plots:
  - {x: estimators.true_support.kappa, y: nmse_db}
  - {x: estimators.true_support.kappa, y: ber}
