# 3GPP Extended Typical Urban: 9 paths within 5 µs, 815 Hz.
_target_: otfs_torch.fading.DelayProfile
profile: etu
max_doppler: 815.0
