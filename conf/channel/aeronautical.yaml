# An arriving aircraft: line of sight at 15 dB and 4 echoes within 7 µs, 1700 Hz.
_target_: otfs_torch.fading.Aeronautical
max_doppler: 1700.0
