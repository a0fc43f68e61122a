# @package _global_
# The baselines' options for mimo_mmwave, from `make tune`.
tuning:
  bem: {basis: exponential, oversampling: 1, spare_sequences: 2}
  omp: {margin: 3.5, ridge: 8.0}
  rg_bl: {iterations: 20, noise_scale: 3.0}
  sbl: {iterations: 20, noise_scale: 8.0}
