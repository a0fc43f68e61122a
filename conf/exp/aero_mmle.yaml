# @package _global_
# Multicarrier OTFS, 64 × 32, to an arriving aircraft.
defaults:
  - override /waveform: multicarrier
  - override /channel: aeronautical
  - override /estimators: [threshold, omp, offgrid_sbl, mmle, mmle_tuned, tse, newton, fusion, perfect, genie, crlb]
  - override /detectors: [mp]
  - override /tuned: aero_mmle

name: aero_mmle
grid: {delay_bins: 64, doppler_bins: 32, spacing: 30.0e+3}
frames: 128
pilot_snr_db: [0, 10, 20, 30]
data_snr_db: [10]
training:
  steps: 400
  batch_size: 16
