# @package _global_
# The baselines' options for zak_superimposed, from `make tune`.
estimators: {}
