# @package _global_
# The baselines' options for radar, from `make tune`.
tuning:
  bem: {basis: slepian, oversampling: 2, spare_sequences: 2, spare_taps: 8}
  newton: {margin: 6.0}
  omp_fine: {margin: 6.0}
