# @package _global_
# 2 × 2 antennas, 32 × 32, with a pilot block (the MIMO paper's System I).
defaults:
  - override /waveform: sampled
  - override /channel: system_i
  - override /pilots: block_system_i
  - override /estimators: [rg_omp, rg_bl, omp, sbl, focuss, wiener, perfect, genie]

name: mimo_rg
grid: {delay_bins: 32, doppler_bins: 32, spacing: 15.0e+3}
tx_antennas: 2
rx_antennas: 2
antenna_gains: array
whole_bins: both
frames: 128
pilot_snr_db: [-4, 4, 12]
data_snr_db: [12]
estimators:
  # The paths lie on whole bins. The other options were tuned on validation frames.
  sbl: {delay_oversampling: 1, doppler_oversampling: 1, noise_scale: 4.0}
  rg_bl: {delay_oversampling: 1, doppler_oversampling: 1, noise_scale: 3.0}
  wiener: {delay_oversampling: 1, doppler_oversampling: 1}
  focuss: {delay_oversampling: 1, doppler_oversampling: 1, norm: 0.1, regularisation: 1.0}
training:
  steps: 300
  batch_size: 8
  pilot_snr_db: [-6, 14]
  validation_frames: 32
