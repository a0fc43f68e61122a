# @package _global_
# The baselines' options for zak_cnn, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 4, spare_sequences: 2, spare_taps: 4}
  newton: {margin: 1.0}
  sbl: {noise_scale: 1.0}
