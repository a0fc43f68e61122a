# @package _global_
# The baselines' options for rrc, from `make tune`.
tuning: {}
