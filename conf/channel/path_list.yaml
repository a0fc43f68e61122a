# Your own table of paths: channel.file=FILE.
_target_: otfs_torch.fading.PathList
file: null
