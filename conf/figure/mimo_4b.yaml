# MIMO paper, Fig. 4(b): one antenna, System II, at equal pilot energy.
frames: 32
settings:
  - +exp=mimo_mmwave
  - tx_antennas=1
  - rx_antennas=1
  - detectors=[]
  - pilot_peak_snr_db=[21.11,29.11,37.11]
variants:
  block:
    - estimators=[rg_omp,rg_bl,focuss,wiener]
  embedded:
    - pilots=embedded_box
    - estimators=[threshold]
plots:
  - {x: pilot_peak_snr_db, y: nmse_db}
