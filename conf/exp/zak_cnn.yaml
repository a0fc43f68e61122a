# @package _global_
# The CNN paper's link: Zak-OTFS, 31 × 37, Gaussian-sinc pulses, a spread pilot on top of the data.
defaults:
  - override /pilots: superimposed
  - override /estimators: [matched_filter, wiener, sbl, newton, fusion, turbo, perfect, genie_pilot]
  - override /model: cnn
  - override /tuned: zak_cnn

name: zak_cnn
grid: {delay_bins: 31, doppler_bins: 37, spacing: 30.0e+3}
waveform:
  pulse: gaussian_sinc
tuning:  # as wide a window as the reimplementation's
  matched_filter: {margin: 6}
  model_cnn: {margin: 6}
frames: 128
pilot_to_data_db: [5]
data_snr_db: [5, 10, 15, 20]
training:
  pilot_snr_db: [10, 25]
  data_snr_db: [5, 20]
