# @package _global_
# The baselines' options for zak_tdl, from `make tune`.
estimators: {}
