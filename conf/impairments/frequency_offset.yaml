# A frequency offset within ±max_hz, new each frame.
frequency_offset:
  _target_: otfs_torch.impairments.FrequencyOffset
  max_hz: 100.0
