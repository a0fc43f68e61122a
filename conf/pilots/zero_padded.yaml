# Empty last delay rows that hold a point pilot and stand in for the prefix.
_target_: otfs_torch.link.pilots.ZeroPadded
