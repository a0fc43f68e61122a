# M-MLE paper, Fig. 10: SER at 64 × 32.
frames: 48
settings:
  - +exp=aero_mmle
  - estimators.tse={noise_stop:0.0,tolerance:1.0e-4,max_paths:15}  # as printed
  - estimators=[threshold,omp,offgrid_sbl,mmle,tse,perfect]
  - pilot_snr_db=[15]
  - data_snr_db=[0,4,8,10,12]
plots:
  - {x: data_snr_db, y: ser}
