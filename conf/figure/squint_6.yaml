# Squint paper, Fig. 6: NMSE at 512 × 128.
frames: 32
settings:
  - +exp=squint
  - tuned=none  # the claims are of the methods as printed
  - estimators=[omp,threshold]
  - detectors=[]
  - pilot_peak_snr_db=[25,35,45,55]
variants:
  100 km/h:
    - channel.speed_kmh=100
  360 km/h:
    - channel.speed_kmh=360
  500 km/h:
    - channel.speed_kmh=500
plots:
  - {x: pilot_peak_snr_db, y: nmse_db}
