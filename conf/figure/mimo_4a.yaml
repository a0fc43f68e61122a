# MIMO paper, Fig. 4(a): one antenna, System I, at equal pilot energy.
frames: 128
settings:
  - +exp=mimo_rg
  - tx_antennas=1
  - rx_antennas=1
  - detectors=[]
  - pilot_peak_snr_db=[20.08,28.08,36.08]
variants:
  block:
    - estimators=[rg_omp,rg_bl,rg_bl_paper,focuss,wiener]
    # The paths lie on whole bins. With one antenna, these would search a finer grid by default.
    - estimators.rg_bl={delay_oversampling:1,doppler_oversampling:1}
    - estimators.focuss={delay_oversampling:1,doppler_oversampling:1}
    - estimators.wiener={delay_oversampling:1,doppler_oversampling:1}
  embedded:
    - pilots=embedded_box
    - estimators=[threshold]
plots:
  - {x: pilot_peak_snr_db, y: nmse_db}
