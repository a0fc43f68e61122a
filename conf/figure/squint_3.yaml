# Squint paper, Fig. 3: the error of ignoring squint, and of the closed forms.
frames: 24
settings:
  - +exp=squint
  - tuned=none  # the claims are of the methods as printed
  - estimators=[ignore_squint,closed_form]
  - detectors=[]
  - pilot_peak_snr_db=[45]
variants:
  100 km/h:
    - channel.speed_kmh=100
  360 km/h:
    - channel.speed_kmh=360
  500 km/h:
    - channel.speed_kmh=500
  500 km/h sampled:
    - waveform=sampled
sweep:
  grid.delay_bins: [128, 256, 512, 1024, 2048]
plots:
  - {x: grid.delay_bins, y: nmse_db}
