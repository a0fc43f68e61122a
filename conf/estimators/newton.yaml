# Greedy search with joint Gauss-Newton refinement.
newton:
  _target_: otfs_torch.estimators.Newton
