# Data-aided paper, Fig. 6: SER against data SNR.
like: data_aided_5
plots:
  - {x: data_snr_db, y: ser, where: {pilot_snr_db: 30}}
