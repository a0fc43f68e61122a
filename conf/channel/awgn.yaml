# One path of unit gain and random phase.
_target_: otfs_torch.fading.FixedPaths
delays: [0.0]
dopplers: [0.0]
line_of_sight: true
