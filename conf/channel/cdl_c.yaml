# 3GPP CDL-C at 300 ns, 500 km/h and 4 GHz: 24 clusters of 20 rays.
_target_: otfs_torch.fading.CDL
profile: cdl_c
delay_spread: 300.0e-9
speed_kmh: 500
carrier: 4.0e+9
