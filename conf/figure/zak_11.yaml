# Zak paper, Fig. 11: BER against data SNR.
frames: 768
settings:
  - +exp=zak_hybrid
  - pilot_snr_db=[30]
  - data_snr_db=[5,10,15,18,20,22,25,30]
variants:
  sinc:
    - estimators=[model_free,model_dependent,hybrid,perfect]
  gaussian:
    - waveform.pulse=gaussian
    - estimators=[model_free,perfect]
plots:
  - {x: data_snr_db, y: ber}
