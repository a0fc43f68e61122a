# Shipped, and trained on zak_hybrid's link and channel.
unrolled_mmle:
  _target_: otfs_torch.estimators.UnrolledMMLE
  checkpoint: unrolled_mmle
