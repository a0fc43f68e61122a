# OTFS by the discrete Zak transform, with a raised cosine.
_target_: otfs_torch.waveforms.DZT
rolloff: 0.5
