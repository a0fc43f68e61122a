# @package _global_
# The baselines' options for zak_embedded, from `make tune`.
tuning:
  bem: {basis: slepian, oversampling: 2, spare_sequences: 2, spare_taps: 2}
  focuss: {norm: 0.1, regularisation: 0.5}
  mmle_tuned: {max_paths: 40, noise_stop: 0.0}
  path_by_path: {max_paths: 30, tolerance: 5.0}
  threshold: {region: frame, sigmas: 2.0}
  tse: {max_paths: 40, tolerance: 1.0e-05}
