# @package _global_
# The baselines' options for zak_coded, from `make tune`.
tuning:
  focuss: {regularisation: 0.5}
  path_by_path: {tolerance: 5.0}
  threshold: {sigmas: 1.0}
  tse: {max_paths: 40}
