# @package _global_
# The baselines' options for ofdm, from `make tune`.
tuning: {}
