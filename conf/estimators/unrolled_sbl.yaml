# Shipped, and trained on zak_hybrid's link and channel.
unrolled_sbl:
  _target_: otfs_torch.estimators.UnrolledSBL
  checkpoint: unrolled_sbl
