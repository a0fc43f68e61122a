# ITU Vehicular A: 6 paths within 2.51 µs, 815 Hz.
_target_: otfs_torch.fading.DelayProfile
profile: veh_a
max_doppler: 815.0
