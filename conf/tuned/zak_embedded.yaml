# @package _global_
# The baselines' options for zak_embedded, from `make tune`.
estimators: {}
