# @package _global_
# The baselines' options for otfs, from `make tune`.
tuning: {}
