# M-MLE paper, Fig. 8: NMSE at 128 × 32.
frames: 32
settings:
  - +exp=aero_mmle
  - estimators.tse={noise_stop:0.0,tolerance:1.0e-4,max_paths:15}  # as printed
  - detectors=[]
  - estimators=[threshold,omp,offgrid_sbl,mmle,tse]
  - grid.delay_bins=128
  - pilot_snr_db=[0,10,20,30]
plots:
  - {x: pilot_snr_db, y: nmse_db}
