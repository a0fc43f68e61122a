# Zak paper, Fig. 15: BER with an embedded pilot.
like: zak_14
plots:
  - {x: data_snr_db, y: ber}
