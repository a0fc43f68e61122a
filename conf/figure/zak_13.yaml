# Zak paper, Fig. 13: BER, and cost as measured time, against SBL.
frames: 768
settings:
  - +exp=zak_hybrid
  - estimators=[model_free,model_dependent,hybrid,sbl,perfect]
  - pilot_snr_db=[30]
  - data_snr_db=[5,10,15,20]
plots:
  - {x: data_snr_db, y: ber}
  - {x: estimate_ms, y: ber, where: {data_snr_db: 20}}
