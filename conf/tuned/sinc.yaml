# @package _global_
# The baselines' options for sinc, from `make tune`.
tuning:
  bem: {basis: slepian, oversampling: 2, spare_sequences: 0}
  focuss: {regularisation: 1.0}
  offgrid_sbl: {max_paths: 8}
  omp: {ridge: 1.0}
  omp_fine: {margin: 3.5}
  rg_bl: {noise_scale: 3.0}
  rg_omp: {ridge: 1.0}
  sbl: {noise_scale: 3.0}
  tse: {noise_stop: 6.0}
