# MIMO paper, Fig. 5(a): System II with two and four receive antennas.
frames: 24
settings:
  - +exp=mimo_mmwave
  - detectors=[]
  - pilot_peak_snr_db=[21.11,29.11,37.11]
variants:
  block:
    - estimators=[rg_omp,rg_bl,omp,sbl]
  embedded:
    - pilots=embedded_box
    - estimators=[threshold]
sweep:
  rx_antennas: [2, 4]
plots:
  - {x: pilot_peak_snr_db, y: nmse_db, where: {rx_antennas: 2}}
  - {x: pilot_peak_snr_db, y: nmse_db, where: {rx_antennas: 4}}
