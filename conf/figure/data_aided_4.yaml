# Data-aided paper, Fig. 4: NMSE against pilot SNR.
frames: 40
settings:
  - +exp=dzt_data_aided
  - estimators.path_by_path={tolerance:20.0,max_paths:15}  # as printed
  - pilot_snr_db=[10,20,25,30,35]
  - data_snr_db=[20,30]
variants:
  embedded:
    - estimators=[threshold,path_by_path,data_aided,perfect]
  exclusive:
    - pilots=exclusive
    - estimators=[path_by_path]
    - detectors=[]
plots:
  - {x: pilot_snr_db, y: nmse_db, where: {data_snr_db: 20}}
  - {x: pilot_snr_db, y: nmse_db, where: {data_snr_db: 30}}
