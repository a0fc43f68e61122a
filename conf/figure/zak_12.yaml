# Zak paper, Fig. 12: BER on TDL-A and TDL-C.
frames: 384
settings:
  - +exp=zak_tdl
  - estimators=[model_free,hybrid,perfect]
  - pilot_snr_db=[30]
  - data_snr_db=[10,15,18,20,22,25]
variants:
  tdl_a: []
  tdl_c:
    - channel=tdl_c
plots:
  - {x: data_snr_db, y: ber}
