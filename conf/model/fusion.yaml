# The shipped fusion, tuned further on this link and channel.
name: fusion
_target_: otfs_torch.estimators.Fusion
