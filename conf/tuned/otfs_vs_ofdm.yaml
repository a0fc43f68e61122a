# @package _global_
# The baselines' options for otfs_vs_ofdm, from `make tune`.
estimators: {}
