# ITU Pedestrian B: 6 paths within 3.7 µs, 815 Hz.
_target_: otfs_torch.fading.DelayProfile
profile: ped_b
max_doppler: 815.0
