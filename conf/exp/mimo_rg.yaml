# @package _global_
# 2 × 2 antennas, 32 × 32, with a pilot block (the MIMO paper's System I).
defaults:
  - override /waveform: sampled
  - override /channel: system_i
  - override /pilots: block_system_i
  - override /estimators: [rg_omp, rg_bl, omp, sbl, focuss, wiener, fusion, perfect, genie, genie_angles]
  - override /tuned: mimo_rg

name: mimo_rg
grid: {delay_bins: 32, doppler_bins: 32, spacing: 15.0e+3}
tx_antennas: 2
rx_antennas: 2
antenna_gains: array
whole_bins: both
frames: 128
pilot_snr_db: [-4, 4, 12]
data_snr_db: [12]
training:
  steps: 300
  batch_size: 8
  pilot_snr_db: [-6, 14]
  validation_frames: 32
