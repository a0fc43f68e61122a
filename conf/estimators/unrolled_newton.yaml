# Shipped, and trained on zak_hybrid's link and channel.
unrolled_newton:
  _target_: otfs_torch.estimators.UnrolledNewton
  checkpoint: unrolled_newton
