# Data-aided paper, Fig. 7: SER against pilot SNR.
like: data_aided_4
plots:
  - {x: pilot_snr_db, y: ser, by: [data_snr_db]}
