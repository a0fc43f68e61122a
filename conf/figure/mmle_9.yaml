# M-MLE paper, Fig. 9: NMSE against N.
frames: 48
settings:
  - +exp=aero_mmle
  - detectors=[]
  - estimators=[threshold,omp,offgrid_sbl,mmle,tse]
  - pilot_snr_db=[20]
sweep:
  grid.doppler_bins: [8, 16, 32, 64]
plots:
  - {x: grid.doppler_bins, y: nmse_db}
