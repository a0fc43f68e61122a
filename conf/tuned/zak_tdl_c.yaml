# @package _global_
# The baselines' options for zak_tdl_c, from `make tune`.
estimators: {}
