# Time-frequency pilots for pilots.symbols=8 symbols, from all antennas at once.
_target_: otfs_torch.link.pilots.Block
symbols: 8
