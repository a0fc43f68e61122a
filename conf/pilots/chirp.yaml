# A chirp in a frame of its own, which an amplifier leaves as it is.
_target_: otfs_torch.link.pilots.Chirp
