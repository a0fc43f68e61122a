# @package _global_
# Coded OTFS, AFDM, OCDM, ODDM and OFDM on the same EVA channels, over SNR and speed: one page.
defaults:
  - /rival: otfs
  - override /channel: eva
  - override /code: ldpc

name: waveforms
grid: {delay_bins: 64, doppler_bins: 14, spacing: 15.0e+3}
channel: {max_doppler: null, speed_kmh: 500}
qam: 16
frames: 128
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
      rival: otfs,afdm,ocdm,oddm,ofdm
      ++channel.speed_kmh: 30,500,1200
