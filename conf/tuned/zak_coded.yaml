# @package _global_
# The baselines' options for zak_coded, from `make tune`.
tuning:
  bem: {basis: slepian, oversampling: 2, spare_sequences: 2, spare_taps: 2}
  focuss: {regularisation: 0.5}
  path_by_path: {tolerance: 5.0}
  threshold: {sigmas: 1.0}
  tse: {max_paths: 40}
