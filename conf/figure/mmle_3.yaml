# M-MLE paper, Fig. 3: NMSE against the tolerance.
frames: 256
settings:
  - +exp=aero_mmle
  - detectors=[]
  - estimators=[mmle]
  - estimators.mmle.max_paths=50
  - pilot_snr_db=[10,20]
sweep:
  estimators.mmle.tolerance: [1.0e-1, 1.0e-2, 1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6]
plots:
  - {x: estimators.mmle.tolerance, y: nmse_db, by: [pilot_snr_db]}
