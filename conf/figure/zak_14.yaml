# Zak paper, Fig. 14: NMSE with an embedded pilot.
frames: 384
settings:
  - +exp=zak_embedded
  - data_snr_db=[5,10,15,20,25]
variants:
  sinc:
    - estimators=[model_free,model_dependent,hybrid,perfect]
  gaussian:
    - waveform.pulse=gaussian
    - estimators=[model_free,perfect]
plots:
  - {x: data_snr_db, y: nmse_db}
