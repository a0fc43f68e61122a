# ITU Vehicular A with 16 rays a tap, 815 Hz.
_target_: otfs_torch.fading.DelayProfile
profile: veh_a
max_doppler: 815.0
rays: 16
