# @package _global_
# The MIMO paper's block of 8 symbols, searched over 16 delay and 8 Doppler taps.
pilots:
  _target_: otfs_torch.link.pilots.Block
  symbols: 8
link:
  max_delay: ${delay_bins:16}
  min_doppler: 0.0
  max_doppler: 3750.0
