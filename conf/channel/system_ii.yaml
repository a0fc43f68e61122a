# The MIMO paper's five paths at 28 GHz.
_target_: otfs_torch.fading.FixedPaths
delays: [0.3e-6, 1.0e-6, 1.7e-6, 2.4e-6, 3.1e-6]
dopplers: [0, 610, 1220, 2440, 3660]
