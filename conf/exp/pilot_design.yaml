# @package _global_
# A point pilot behind an amplifier that crushes it, for a learned pilot to replace.
defaults:
  - override /waveform: sampled
  - override /impairments: [amplifier]
  - override /estimators: [wiener, perfect]
  - override /model: learned_pilot

name: pilot_design
grid: {delay_bins: 32, doppler_bins: 12, spacing: 30.0e+3}
impairments:
  amplifier: {backoff_db: 6.0, oversampling: 1}
pilot_snr_db: [20]
data_snr_db: [20]
training:
  pilot_snr_db: [20, 20]
  data_snr_db: [20, 20]
