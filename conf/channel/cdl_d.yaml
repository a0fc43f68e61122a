# 3GPP CDL-D at 300 ns, 500 km/h and 4 GHz: 13 clusters of 20 rays, and a line of sight.
_target_: otfs_torch.fading.CDL
profile: cdl_d
delay_spread: 300.0e-9
speed_kmh: 500
carrier: 4.0e+9
