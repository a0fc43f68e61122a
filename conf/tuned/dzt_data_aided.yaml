# @package _global_
# The baselines' options for dzt_data_aided, from `make tune`.
estimators: {}
