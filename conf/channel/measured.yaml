# A file of impulse or frequency responses, replayed: channel.file=FILE.
_target_: otfs_torch.fading.Measured
file: null
