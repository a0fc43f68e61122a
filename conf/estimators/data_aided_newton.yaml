# data_aided around newton.
data_aided_newton:
  _target_: otfs_torch.estimators.DataAided
  estimator:
    _target_: newton
