# Bound: crlb for methods that see the pilot alone.
crlb_pilot:
  _target_: otfs_torch.benchmark.CRLB
  knows_data: false
