# @package _global_
# The baselines' options for sinc, from `make tune`.
tuning: {}
