# @package _global_
# The baselines' options for zak_cnn, from `make tune`.
tuning:
  newton: {margin: 1.0}
  sbl: {noise_scale: 1.0}
