# @package _global_
# 2 × 4 antennas, 128 × 128, at 28 GHz (the MIMO paper's System II).
defaults:
  - mimo_rg
  - _self_
  - override /channel: system_ii
  - override /pilots: block_system_ii
  - override /tuned: mimo_mmwave

name: mimo_mmwave
grid: {delay_bins: 128, doppler_bins: 128, spacing: 78125.0}
rx_antennas: 4
frames: 32
pilot_snr_db: [-12, -4, 4]
data_snr_db: [4]
training:
  steps: 60
  batch_size: 2
  learning_rate: 1.0e-3  # two frames give a noisy gradient
  pilot_snr_db: [-14, 6]
  validation_frames: 4
  validate_every: 20
