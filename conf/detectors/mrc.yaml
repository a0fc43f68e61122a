# The iterative rake detector of zero-padded OTFS.
mrc:
  _target_: otfs_torch.detectors.MRC
