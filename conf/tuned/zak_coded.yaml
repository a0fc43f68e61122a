# @package _global_
# The baselines' options for zak_coded, from `make tune`.
estimators: {}
