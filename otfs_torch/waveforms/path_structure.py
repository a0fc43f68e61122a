"""Finds the structure in paths that lets a waveform take one of `linalg.routes`."""

import torch
from torch import Tensor

from otfs_torch.core.paths import BinPaths
from otfs_torch.linalg.routes import is_plain

_RAYS_A_TAP = 4  # from here on, one filter for each delay beats one for each Doppler
_LARGE_BATCH = 2**15  # samples


def whole_delays(paths: BinPaths) -> Tensor | None:
    """The delays [..., G] as integers, if every path has its own Doppler and a whole delay."""
    if paths.delay.shape[-1] > 1 or not is_plain(paths.delay):
        return None
    delay = paths.delay[..., 0]
    slack = 4 * torch.finfo(paths.gain.dtype).eps * delay.abs().clamp_min(1)
    return delay.round().long() if ((delay - delay.round()).abs() <= slack).all() else None


def stays_factored(paths: BinPaths, size: int) -> bool:
    """Whether single-antenna paths on frames of `size` have more ramps than the cache holds."""
    is_single = paths.gain.shape[-4:-2].numel() * paths.delay.shape[-1] == 1
    is_large = paths.gain.shape[-2] > 1 and paths.gain.shape[:-4].numel() * size >= _LARGE_BATCH
    return is_single and is_large and is_plain(paths.gain, paths.delay, paths.doppler)


def as_taps(paths: BinPaths) -> tuple[BinPaths, Tensor] | None:
    """Single-antenna paths as G taps of D rays, and the rays' Dopplers [..., G, D].

    None unless many consecutive paths share a delay. Short taps are padded with zero gains.
    """
    if paths.gain.shape[-4:-2].numel() * paths.delay.shape[-1] > 1 or not is_plain(paths.delay):
        return None
    delay = paths.delay[..., 0]
    flat = delay.reshape(-1, delay.shape[-1])
    changes = (flat[:, 1:] != flat[:, :-1]).any(0).nonzero()[:, 0] + 1
    starts = torch.cat([changes.new_zeros(1), changes])
    counts = torch.diff(starts, append=starts.new_full((1,), flat.shape[1]))
    if flat.shape[1] < _RAYS_A_TAP * len(starts):
        return None
    ray = torch.arange(int(counts.max()), device=delay.device)
    index = starts[:, None] + ray.minimum(counts[:, None] - 1)
    gain = paths.gain[..., 0][..., index] * (ray < counts[:, None])
    shared = flat[0] if (flat == flat[0]).all() else delay
    doppler = paths.doppler[..., index]
    return BinPaths(gain, shared[..., starts, None], doppler[..., 0]), doppler
