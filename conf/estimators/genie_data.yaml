# Bound: genie for methods that use the data too, also from a frame of its own.
genie_data:
  _target_: otfs_torch.benchmark.Genie
  knows_data: true
