# data_aided around path_by_path, with the options that tuning gave that.
data_aided_tuned:
  _target_: otfs_torch.estimators.DataAided
  estimator:
    _target_: path_by_path
