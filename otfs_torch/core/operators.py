"""Where the manual of release 0.1 found what is now `ot.operators`."""

from otfs_torch.linalg.operators import *  # noqa: F403
