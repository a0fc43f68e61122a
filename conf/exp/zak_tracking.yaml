# @package _global_
# zak_embedded on channels that last for 16 frames, while their Dopplers drift.
defaults:
  - override /pilots: embedded
  - override /estimators: [hybrid, wiener, sbl, newton, fusion, tracker, perfect]
  - override /tuned: zak_embedded

name: zak_tracking
sequence: 16
channel:
  doppler_rate: 100.0  # braking at 7.5 m/s², at 4 GHz
pilot_to_data_db: [0]
data_snr_db: [5, 10, 15, 20]
training:
  steps: 600
  data_snr_db: [5, 25]
