# @package _global_
# The baselines' options for afdm, from `make tune`.
tuning: {}
