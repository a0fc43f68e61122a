# RG-BL with its paper's settings: 50 EM steps on whole bins.
rg_bl_paper:
  _target_: otfs_torch.estimators.RGBL
  delay_oversampling: 1
  doppler_oversampling: 1
  update: em
  iterations: 50
  tolerance: 1.0e-6
  initial_variance: 1.0
  noise_scale: 1.0
