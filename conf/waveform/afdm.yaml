# AFDM; its slope follows from the Doppler spread unless waveform.slope is set.
_target_: otfs_torch.waveforms.AFDM
slope: null
