# Data-aided paper, Fig. 5: NMSE against data SNR.
frames: 40
settings:
  - +exp=dzt_data_aided
  - estimators.path_by_path={tolerance:20.0,max_paths:15}  # as printed
  - estimators=[threshold,path_by_path,data_aided,perfect]
  - pilot_snr_db=[20,30]
  - data_snr_db=[10,15,20,25,30]
plots:
  - {x: data_snr_db, y: nmse_db, by: [pilot_snr_db]}
