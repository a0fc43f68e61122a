# A basis expansion: a filter on whole delays, with exponentials or Slepian sequences in time.
bem:
  _target_: otfs_torch.estimators.BEM
