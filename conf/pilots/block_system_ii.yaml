# @package _global_
# The MIMO paper's block of 16 symbols, searched over 32 delay and 16 Doppler taps.
pilots:
  _target_: otfs_torch.link.pilots.Block
  symbols: 16
link:
  max_delay: ${delay_bins:32}
  min_doppler: 0.0
  max_doppler: 9765.625
