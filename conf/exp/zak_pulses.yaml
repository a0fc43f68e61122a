# @package _global_
# Coded Zak-OTFS with each of four pulses on the same Veh-A channels, over SNR and speed: one page.
defaults:
  - /rival: sinc
  - override /code: ldpc

name: zak_pulses
grid: {delay_bins: 31, doppler_bins: 37, spacing: 30.0e+3}
qam: 16
frames: 64
data_snr_db: [8, 12, 16]
merge: true
training:
  steps: 200
  batch_size: 16
  pilot_snr_db: [-4, 12]
  data_snr_db: [8, 20]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      rival: sinc,gaussian,rrc,gaussian_sinc
      ++channel.max_doppler: 815,3000
