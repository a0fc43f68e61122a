# @package _global_
# The baselines' options for zak_hybrid, from `make tune`.
estimators: {}
