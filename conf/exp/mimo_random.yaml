# @package _global_
# mimo_rg with new delays and Dopplers in each frame, so that no model can memorise them.
defaults:
  - mimo_rg
  - _self_
  - override /channel: system_i_random
  - override /tuned: mimo_random

name: mimo_random
