# OFDM's pilots, on a lattice of pilots.subcarriers by pilots.symbols.
_target_: otfs_torch.link.pilots.Scattered
