# @package _global_
# Ideal pulses, 512 × 128, with Doppler squint at 500 km/h.
defaults:
  - override /waveform: ideal
  - override /channel: high_speed
  - override /estimators: [omp, rg_omp, omp_ignoring_squint, threshold, ignore_squint, closed_form, fusion, perfect]
  - override /detectors: [tf_lmmse]
  - override /tuned: squint

name: squint
grid: {delay_bins: 512, doppler_bins: 128, spacing: 15.0e+3}
squint_carrier: 4.0e+9
whole_bins: both
qam: 16
frames: 64
pilot_peak_snr_db: [35, 45, 55]
data_snr_db: [30]
estimators:
  # The paper's choices: OMP stops at four paths, and the threshold reads the whole frame.
  # On one antenna rg_omp is OMP that is not told the number of paths.
  omp: {max_paths: 4}
  omp_ignoring_squint: {max_paths: 4}
  threshold: {region: frame}
training:
  steps: 60
  batch_size: 2
  learning_rate: 1.0e-3  # two frames give a noisy gradient
  pilot_snr_db: [-15, 8]
  validation_frames: 4
  validate_every: 20
