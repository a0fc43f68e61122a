# 3GPP NTN-TDL-A at 100 ns: 3 paths, 1 kHz; channel.shared_doppler adds a satellite's.
_target_: otfs_torch.fading.DelayProfile
profile: ntn_tdl_a
delay_spread: 100.0e-9
max_doppler: 1000.0
