# Estimation and detection in rounds, with soft symbols as pilots.
turbo:
  _target_: otfs_torch.estimators.Turbo
  estimator:
    _target_: rg_bl
