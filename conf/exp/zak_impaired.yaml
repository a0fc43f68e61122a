# @package _global_
# The Zak link with an embedded pilot, on a cheap radio that has all six impairments.
defaults:
  - override /pilots: embedded
  - override /impairments: [amplifier, frequency_offset, timing_offset, phase_noise, iq_imbalance, adc]
  - override /estimators: [model_free, hybrid, wiener, sbl, newton, fusion, perfect]
  - override /tuned: zak_embedded

name: zak_impaired
impairments:
  amplifier: {backoff_db: 12.0}
link: {max_delay: 3.01e-6, max_doppler: 915.0}  # the channel's spread, and the offsets
receiver: {noise: estimated}
frames: 256
pilot_to_data_db: [-5]
data_snr_db: [5, 10, 15, 20, 25]
training:
  steps: 400
  pilot_snr_db: [-4, 20]
  data_snr_db: [5, 25]
