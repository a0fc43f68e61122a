# MIMO paper, Fig. 6(a): BER of System I, 2 × 2.
frames: 48
settings:
  - +exp=mimo_rg
  - estimators=[rg_omp,rg_bl,rg_bl_paper,omp,sbl,focuss,perfect]
  - pilot_to_data_db=[-6.0206]
  - data_snr_db=[0,4,8,12,16]
plots:
  - {x: data_snr_db, y: ber}
