# Zak-OTFS with sinc pulses; waveform.pulse=gaussian, rrc or gaussian_sinc for others.
_target_: otfs_torch.waveforms.Zak
pulse: sinc
