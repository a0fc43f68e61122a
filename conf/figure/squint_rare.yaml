# Squint paper, Figs. 4, 8 and 9: the low BERs at 500 km/h, on screened channels.
frames: 1024
settings:
  - +exp=squint
  - tuned=none  # the claims are of the methods as printed
  - pilot_peak_snr_db=[45]
  - screening=true
variants:
  16-QAM:
    - estimators=[ignore_squint,threshold,omp]
    - data_snr_db=[31,36,41]
  4-QAM:
    - qam=4
    - estimators=[threshold,omp,perfect]
    - data_snr_db=[11,16,21,26,36]
plots:
  - {x: data_snr_db, y: ber}
