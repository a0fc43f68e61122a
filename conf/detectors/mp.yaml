# Message passing on the strongest taps.
mp:
  _target_: otfs_torch.detectors.MessagePassing
