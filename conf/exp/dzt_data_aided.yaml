# @package _global_
# DZT-OTFS, 64 × 32, 16-QAM, with an embedded pilot and data-aided estimation.
defaults:
  - override /waveform: dzt
  - override /channel: five_paths
  - override /pilots: embedded_box
  - override /estimators: [threshold, path_by_path, data_aided, newton, data_aided_newton, fusion, perfect, genie_pilot, genie, crlb]
  - override /tuned: dzt_data_aided

name: dzt_data_aided
grid: {delay_bins: 64, doppler_bins: 32, spacing: 15.0e+3}
qam: 16
frames: 128
pilot_snr_db: [20, 30]
data_snr_db: [20, 30]
training:
  steps: 400
  batch_size: 16
  pilot_snr_db: [10, 32]
  data_snr_db: [15, 30]
