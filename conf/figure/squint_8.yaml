# Squint paper, Fig. 8: BER with estimated channels, 16-QAM.
frames: 24
settings:
  - +exp=squint
  - tuned=none  # the claims are of the methods as printed
  - estimators=[omp,threshold]
  - pilot_peak_snr_db=[45]
  - data_snr_db=[16,21,26,31,36,41]
variants:
  100 km/h:
    - channel.speed_kmh=100
  360 km/h:
    - channel.speed_kmh=360
  500 km/h:
    - channel.speed_kmh=500
plots:
  - {x: data_snr_db, y: ber}
