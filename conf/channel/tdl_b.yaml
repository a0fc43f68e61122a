# 3GPP TDL-B at 302 ns: 23 paths, 3 kHz.
_target_: otfs_torch.fading.DelayProfile
profile: tdl_b
delay_spread: 302.0e-9
max_doppler: 3000.0
