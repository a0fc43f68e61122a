# Squint paper, Fig. 4: BER with the true paths. Eb/N0 is the data SNR less 6 dB.
frames: 48
settings:
  - +exp=squint
  - tuned=none  # the claims are of the methods as printed
  - estimators=[ignore_squint,closed_form,perfect]
  - pilot_peak_snr_db=[45]
  - data_snr_db=[16,21,26,31,36,41]
plots:
  - {x: data_snr_db, y: ber}
