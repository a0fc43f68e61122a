# @package _global_
# A radar that knows its whole frame finds three targets: errors in range and speed.
defaults:
  - override /waveform: ideal
  - override /channel: targets
  - override /pilots: block
  - override /estimators: [omp_fine, path_by_path, newton, crlb]
  - override /detectors: []
  - override /metrics: [delay_rmse, doppler_rmse, found]
  - override /tuned: radar

name: radar
grid: {delay_bins: 64, doppler_bins: 32, spacing: 120.0e+3}
pilots:
  symbols: ${grid.doppler_bins}
frames: 256
pilot_snr_db: [-26, -23, -20, -17, -14, -10, 0, 10]
training:
  steps: 300
  pilot_snr_db: [-20, 10]
