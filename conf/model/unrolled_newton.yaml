# Newton's search with a learned prior over delays, Dopplers and powers.
name: unrolled_newton
_target_: otfs_torch.estimators.UnrolledNewton
