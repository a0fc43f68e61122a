# MIMO paper, Fig. 7: fractional Dopplers on finer grids.
frames: 48
settings:
  - +exp=mimo_rg
  - estimators=[rg_omp,rg_bl,rg_bl_paper]
  - pilot_to_data_db=[-6.0206]
  - data_snr_db=[4,12,20]
variants:
  whole: []
  fractional ×1:
    - whole_bins=delay
    - channel.doppler_jitter=234
    - link.min_doppler=-234
    - estimators.rg_bl.doppler_oversampling=1
    - estimators.rg_bl_paper.doppler_oversampling=1
    - estimators.rg_omp.doppler_oversampling=1
  fractional ×4:
    - whole_bins=delay
    - channel.doppler_jitter=234
    - link.min_doppler=-234
    - estimators.rg_bl.doppler_oversampling=4
    - estimators.rg_bl_paper.doppler_oversampling=4
    - estimators.rg_omp.doppler_oversampling=4
plots:
  - {x: data_snr_db, y: nmse_db}
  - {x: data_snr_db, y: ber}
