# A few SBL steps whose variance updates a network corrects.
name: unrolled_sbl
_target_: otfs_torch.estimators.UnrolledSBL
