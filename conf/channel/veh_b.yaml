# ITU Vehicular B: 6 paths within 20 µs, 815 Hz.
_target_: otfs_torch.fading.DelayProfile
profile: veh_b
max_doppler: 815.0
