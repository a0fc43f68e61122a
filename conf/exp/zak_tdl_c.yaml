# @package _global_
# The same link on the standard's TDL-C: 300 ns, Jakes taps, 500 km/h at 4 GHz.
defaults:
  - zak_jakes
  - _self_
  - override /channel: tdl_c_jakes
  - override /tuned: zak_tdl_c

name: zak_tdl_c
frames: 128
training:
  steps: 200
