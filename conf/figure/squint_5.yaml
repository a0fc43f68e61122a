# Squint paper, Fig. 5: NMSE at 128 × 64.
frames: 512
settings:
  - +exp=squint
  - tuned=none  # the claims are of the methods as printed
  - estimators=[omp,threshold,genie]
  - detectors=[]
  - grid.delay_bins=128
  - grid.doppler_bins=64
  - pilot_peak_snr_db=[25,30,35,40,45,50,55]
variants:
  100 km/h:
    - channel.speed_kmh=100
  360 km/h:
    - channel.speed_kmh=360
  500 km/h:
    - channel.speed_kmh=500
plots:
  - {x: pilot_peak_snr_db, y: nmse_db}
