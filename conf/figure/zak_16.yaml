# Zak paper, Fig. 16: BER against the pilot's share of the energy.
frames: 256
settings:
  - +exp=zak_embedded
  - estimators=[model_free,model_dependent,hybrid,perfect]
  - pilot_to_data_db=[-15,-10,-5,0,5,10,15]
  - data_snr_db=[20]
plots:
  - {x: pilot_to_data_db, y: ber}
