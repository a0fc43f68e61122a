# @package _global_
# The baselines' options for zak_jakes, from `make tune`.
estimators: {}
