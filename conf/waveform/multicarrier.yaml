# Multicarrier OTFS with rectangular pulses in continuous time.
_target_: otfs_torch.waveforms.Multicarrier
