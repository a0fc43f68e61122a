# Bound: the Cramér-Rao bound on the NMSE.
crlb:
  _target_: otfs_torch.benchmark.CRLB
