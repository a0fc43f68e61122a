# Bound: MMSE gains given the true delays, Dopplers and powers.
genie:
  _target_: otfs_torch.benchmark.Genie
