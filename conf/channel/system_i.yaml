# The MIMO paper's five paths at 4 GHz.
_target_: otfs_torch.fading.FixedPaths
delays: [2.08e-6, 4.16e-6, 6.24e-6, 8.32e-6, 10.41e-6]
dopplers: [0, 470, 940, 1410, 1880]
