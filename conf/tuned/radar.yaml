# @package _global_
# The baselines' options for radar, from `make tune`.
tuning: {}
