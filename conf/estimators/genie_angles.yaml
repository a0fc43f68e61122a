# Bound: genie_pilot that also knows the angles, for antenna_gains=array.
genie_angles:
  _target_: otfs_torch.benchmark.Genie
  knows_data: false
  knows_angles: true
