# OTFS with a cyclic prefix of waveform.prefix samples on every symbol.
_target_: otfs_torch.waveforms.Prefixed
prefix: 5
