# Squint paper, Fig. 9: BER for 4- and 16-QAM.
frames: 24
settings:
  - +exp=squint
  - tuned=none  # the claims are of the methods as printed
  - estimators=[omp,threshold,perfect]
  - pilot_peak_snr_db=[45]
  - data_snr_db=[11,16,21,26,31,36]
variants:
  4-QAM:
    - qam=4
  16-QAM:
    - qam=16
plots:
  - {x: data_snr_db, y: ber}
