# 3GPP TDL-C at its nominal 300 ns with 16 rays a tap, at 500 km/h and 4 GHz.
_target_: otfs_torch.fading.DelayProfile
profile: tdl_c
delay_spread: 300.0e-9
speed_kmh: 500
carrier: 4.0e+9
rays: 16
