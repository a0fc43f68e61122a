# Linear MMSE by conjugate gradients, all streams jointly.
lmmse:
  _target_: otfs_torch.detectors.LMMSE
