# M-MLE stages with learned refinement and shrinkage.
name: unrolled_mmle
_target_: otfs_torch.estimators.UnrolledMMLE
