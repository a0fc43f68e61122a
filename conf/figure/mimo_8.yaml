# MIMO paper, Fig. 8: rectangular and prolate pulses.
frames: 48
settings:
  - +exp=mimo_rg
  - estimators=[rg_omp,rg_bl,perfect]
  - pilot_to_data_db=[-6.0206]
  - data_snr_db=[4,12,20]
variants:
  rectangular: []
  prolate:
    - waveform.pulse=prolate
plots:
  - {x: data_snr_db, y: nmse_db}
  - {x: data_snr_db, y: ber}
