# @package _global_
# The baselines' options for mimo_mmwave, from `make tune`.
tuning:
  omp: {margin: 3.5, ridge: 8.0}
  rg_bl: {iterations: 20, noise_scale: 3.0}
  sbl: {iterations: 20, noise_scale: 8.0}
