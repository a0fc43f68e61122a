# Shipped, and trained on zak_hybrid's link and channel.
learned_hybrid:
  _target_: otfs_torch.estimators.LearnedHybrid
  checkpoint: learned_hybrid
