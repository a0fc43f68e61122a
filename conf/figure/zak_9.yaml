# Zak paper, Fig. 9: NMSE with an exclusive pilot.
frames: 512
settings:
  - +exp=zak_hybrid
  - detectors=[]
  - data_snr_db=[15]
  - pilot_snr_db=[0,5,10,12.5,15,17.5,20,25,30]
variants:
  sinc:
    - estimators=[model_free,model_dependent,hybrid,perfect]
  gaussian:
    - waveform.pulse=gaussian
    - estimators=[model_free,perfect]
plots:
  - {x: pilot_snr_db, y: nmse_db}
