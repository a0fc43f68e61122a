# Expectation propagation around lmmse.
ep:
  _target_: otfs_torch.detectors.EP
