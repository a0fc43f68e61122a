# A point pilot in a frame of its own.
_target_: otfs_torch.link.pilots.Exclusive
