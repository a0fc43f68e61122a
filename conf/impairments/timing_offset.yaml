# A late arrival of up to max_s seconds, new each frame.
timing_offset:
  _target_: otfs_torch.impairments.TimingOffset
  max_s: 0.5e-6
