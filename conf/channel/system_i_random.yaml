# Five equal paths, drawn anew in each frame from all of System I's search range.
_target_: otfs_torch.fading.RandomPaths
paths: 5
max_delay: ${delay_bins:16}
min_doppler: 0.0
max_doppler: 3750.0
