# ITU Pedestrian A: 4 paths within 0.41 µs, 815 Hz.
_target_: otfs_torch.fading.DelayProfile
profile: ped_a
max_doppler: 815.0
