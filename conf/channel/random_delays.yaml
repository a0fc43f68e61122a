# Six equal paths at random delays within Veh-A's spread.
_target_: otfs_torch.fading.RandomPaths
paths: 6
max_delay: 2.51e-6
max_doppler: 815.0
