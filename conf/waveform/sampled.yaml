# Reduced-prefix OTFS at one sample a bin; waveform.pulse=prolate too.
_target_: otfs_torch.waveforms.Sampled
squint_carrier: ${squint_carrier}
