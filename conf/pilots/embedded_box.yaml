# A point pilot among the data, in the tightest guard that the spread allows.
_target_: otfs_torch.link.pilots.Embedded
shape: box
