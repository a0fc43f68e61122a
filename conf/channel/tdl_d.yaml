# 3GPP TDL-D at 302 ns: 14 paths with line of sight, 3 kHz.
_target_: otfs_torch.fading.DelayProfile
profile: tdl_d
delay_spread: 302.0e-9
max_doppler: 3000.0
