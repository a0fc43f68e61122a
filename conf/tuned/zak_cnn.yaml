# @package _global_
# The baselines' options for zak_cnn, from `make tune`.
tuning: {}
