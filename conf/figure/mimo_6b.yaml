# MIMO paper, Fig. 6(b): NMSE against the block's length; its overhead is N_p / (32 + N_p).
frames: 128
settings:
  - +exp=mimo_rg
  - tx_antennas=1
  - rx_antennas=1
  - estimators=[rg_omp,rg_bl,rg_bl_paper,focuss,wiener]
  # The paths lie on whole bins. With one antenna, these would search a finer grid by default.
  - estimators.rg_bl={delay_oversampling:1,doppler_oversampling:1}
  - estimators.focuss={delay_oversampling:1,doppler_oversampling:1}
  - estimators.wiener={delay_oversampling:1,doppler_oversampling:1}
  - detectors=[]
  - pilot_snr_db=[4]
sweep:
  pilots.symbols: [4, 8, 12, 16]
plots:
  - {x: pilots.symbols, y: nmse_db}
