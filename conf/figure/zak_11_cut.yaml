# Zak paper, Fig. 11 again: BER against data SNR, with the sums of (17) cut as the paper cuts them.
frames: 256
settings:
  - +exp=zak_hybrid
  - waveform._target_=benchmarks.cut_sums.CutZak
  - estimators=[model_free,hybrid]
  - pilot_snr_db=[30]
  - data_snr_db=[16,19,22,25]
  - batch_size=2
plots:
  - {x: data_snr_db, y: ber}
