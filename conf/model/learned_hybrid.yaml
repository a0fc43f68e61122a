# The hybrid, with networks that weigh its paths and clean its taps.
name: learned_hybrid
_target_: otfs_torch.estimators.LearnedHybrid
