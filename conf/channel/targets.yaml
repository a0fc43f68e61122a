# A radar's three steady targets, within 300 m and 60 m/s, at 24 GHz.
_target_: otfs_torch.fading.Targets
targets: 3
max_range: 300.0
apart: 30.0
max_speed: 60.0
carrier: 24.0e+9
