# Bi-orthogonal pulses: one gain for each time-frequency bin.
_target_: otfs_torch.waveforms.Ideal
squint_carrier: ${squint_carrier}
