# Bound: genie for methods that see the pilot alone, also where data shares its frame.
genie_pilot:
  _target_: otfs_torch.benchmark.Genie
  knows_data: false
