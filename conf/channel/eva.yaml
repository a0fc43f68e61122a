# 3GPP Extended Vehicular A: 9 paths within 2.51 µs, 815 Hz.
_target_: otfs_torch.fading.DelayProfile
profile: eva
max_doppler: 815.0
