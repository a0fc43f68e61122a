# The share of paths found within path_gate bins, and the false paths a frame.
found:
  _target_: otfs_torch.metrics.Found
  gate: ${path_gate}
