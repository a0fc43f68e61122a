# 3GPP Extended Pedestrian A: 7 paths within 0.41 µs, 815 Hz.
_target_: otfs_torch.fading.DelayProfile
profile: epa
max_doppler: 815.0
