# Bound: the posterior mean under the true delay profile, by sampling.
bayes:
  _target_: otfs_torch.benchmark.Bayes
