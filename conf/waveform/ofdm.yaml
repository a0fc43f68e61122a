# OFDM with a cyclic prefix of waveform.prefix samples; use pilots=scattered.
_target_: otfs_torch.waveforms.OFDM
prefix: 5
