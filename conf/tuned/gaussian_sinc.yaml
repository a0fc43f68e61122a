# @package _global_
# The baselines' options for gaussian_sinc, from `make tune`.
tuning: {}
