# A point pilot among the data, in guard rows; pilots.guard_delay and guard_doppler resize it.
_target_: otfs_torch.link.pilots.Embedded
