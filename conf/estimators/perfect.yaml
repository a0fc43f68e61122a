# Oracle: the true channel.
perfect:
  _target_: otfs_torch.benchmark.Perfect
