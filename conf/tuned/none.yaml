# @package _global_
# Each class's own defaults.
