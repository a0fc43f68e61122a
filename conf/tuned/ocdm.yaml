# @package _global_
# The baselines' options for ocdm, from `make tune`.
tuning: {}
