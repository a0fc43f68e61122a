# @package _global_
# The baselines' options for gaussian, from `make tune`.
tuning: {}
