# M-MLE paper, Fig. 6: NMSE against the refinement in delay.
frames: 256
settings:
  - +exp=aero_mmle
  - estimators.tse={noise_stop:0.0,tolerance:1.0e-4,max_paths:15}  # as printed
  - detectors=[]
  - estimators=[mmle,tse]
  - estimators.tse.delay_refinement=${estimators.mmle.delay_refinement}
  - pilot_snr_db=[20]
sweep:
  estimators.mmle.delay_refinement: [1, 2, 4, 6, 8, 10]
plots:
  - {x: estimators.mmle.delay_refinement, y: nmse_db}
