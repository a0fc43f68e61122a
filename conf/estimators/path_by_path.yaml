# A coarse, then fine search with the projection cost.
path_by_path:
  _target_: otfs_torch.estimators.PathByPath
