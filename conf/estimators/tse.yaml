# M-MLE with two line searches in place of its grid.
tse:
  _target_: otfs_torch.estimators.TSE
