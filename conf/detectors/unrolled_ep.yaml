# Shipped, and trained on zak_hybrid's link, behind newton.
unrolled_ep:
  _target_: otfs_torch.detectors.UnrolledEP
  checkpoint: unrolled_ep
