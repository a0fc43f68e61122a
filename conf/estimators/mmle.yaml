# M-MLE: find, refine and cancel one path at a time.
mmle:
  _target_: otfs_torch.estimators.MMLE
