# Bound: crlb for methods that use the data too.
crlb_data:
  _target_: otfs_torch.benchmark.CRLB
  knows_data: true
