# The squint paper's four equal paths within 20 delay bins, at 500 km/h and 4 GHz.
_target_: otfs_torch.fading.RandomPaths
paths: 4
max_delay: ${delay_bins:20}
speed_kmh: 500
carrier: 4.0e+9
