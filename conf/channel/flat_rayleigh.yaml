# One Rayleigh path at zero delay and Doppler.
_target_: otfs_torch.fading.FixedPaths
delays: [0.0]
dopplers: [0.0]
