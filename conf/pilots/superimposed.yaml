# A chirp on top of the whole data frame, with no guard.
_target_: otfs_torch.link.pilots.Superimposed
