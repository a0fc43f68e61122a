# M-MLE paper, Fig. 9: NMSE against N.
frames: 48
settings:
  - +exp=aero_mmle
  - estimators.tse={noise_stop:0.0,tolerance:1.0e-4,max_paths:15}  # as printed
  - detectors=[]
  - estimators=[threshold,omp,offgrid_sbl,mmle,tse]
  - pilot_snr_db=[20]
sweep:
  grid.doppler_bins: [8, 16, 32, 64]
plots:
  - {x: grid.doppler_bins, y: nmse_db}
