# The data-aided paper's five equal paths within 8 µs, 1700 Hz.
_target_: otfs_torch.fading.RandomPaths
paths: 5
staggered: true
max_delay: 8.0e-6
max_doppler: 1700.0
