# Zak paper, Fig. 10: BER against pilot SNR.
frames: 256
settings:
  - +exp=zak_hybrid
  - pilot_snr_db=[0,5,10,15,20,25,30]
  - data_snr_db=[15]
variants:
  sinc:
    - estimators=[model_free,model_dependent,hybrid,perfect]
  gaussian:
    - waveform.pulse=gaussian
    - estimators=[model_free,perfect]
plots:
  - {x: pilot_snr_db, y: ber}
