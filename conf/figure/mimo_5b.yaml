# MIMO paper, Fig. 5(b): System I with two and four transmit antennas.
frames: 192
settings:
  - +exp=mimo_rg
  - detectors=[]
  - pilot_peak_snr_db=[20.08,28.08,36.08]
variants:
  block:
    - estimators=[rg_omp,rg_bl,rg_bl_paper,omp,sbl,focuss,wiener]
  embedded:
    - pilots=embedded_box
    - estimators=[threshold]
sweep:
  tx_antennas: [2, 4]
plots:
  - {x: pilot_peak_snr_db, y: nmse_db, where: {tx_antennas: 2}}
  - {x: pilot_peak_snr_db, y: nmse_db, where: {tx_antennas: 4}}
