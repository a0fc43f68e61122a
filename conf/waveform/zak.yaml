# Zak-OTFS with sinc pulses; waveform.pulse=gaussian for Gaussian ones.
_target_: otfs_torch.waveforms.Zak
pulse: sinc
