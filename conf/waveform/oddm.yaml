# ODDM with a root-raised cosine of waveform.rolloff.
_target_: otfs_torch.waveforms.ODDM
rolloff: 0.25
