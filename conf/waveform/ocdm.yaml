# OCDM: AFDM with a slope of one.
_target_: otfs_torch.waveforms.OCDM
