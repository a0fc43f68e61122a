# @package _global_
# The baselines' options for oddm, from `make tune`.
tuning: {}
