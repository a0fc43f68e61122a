# M-MLE paper, Fig. 7: NMSE at 64 × 32.
frames: 64
settings:
  - +exp=aero_mmle
  - estimators.tse={noise_stop:0.0,tolerance:1.0e-4,max_paths:15}  # as printed
  - detectors=[]
  - estimators=[threshold,omp,offgrid_sbl,mmle,tse]
  - pilot_snr_db=[0,10,20,30]
plots:
  - {x: pilot_snr_db, y: nmse_db}
