# A whole receiver: estimation, detection and decoding in one loop, with nothing to tune.
joint:
  _target_: otfs_torch.receivers.Joint
