# Squint paper, Fig. 7: NMSE against M.
frames: 96
settings:
  - +exp=squint
  - tuned=none  # the claims are of the methods as printed
  - estimators=[omp,threshold]
  - detectors=[]
  - pilot_peak_snr_db=[45]
variants:
  100 km/h:
    - channel.speed_kmh=100
  360 km/h:
    - channel.speed_kmh=360
  500 km/h:
    - channel.speed_kmh=500
sweep:
  grid.delay_bins: [128, 256, 512, 1024, 2048]
plots:
  - {x: grid.delay_bins, y: nmse_db}
