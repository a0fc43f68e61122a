"""What the methods that learn from the data carry from one frame to the next."""

from dataclasses import replace

import torch
from torch import Tensor

from otfs_torch.core.channel import respond
from otfs_torch.detectors.lmmse import LMMSE
from otfs_torch.estimators.base import fit_instants
from otfs_torch.estimators.newton import Newton
from otfs_torch.estimators.soft_symbols import SoftSymbols, soft_symbols
from otfs_torch.linalg.tensors import power, unit_probe
from otfs_torch.link.frame_links import link_for
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received
from otfs_torch.sensing.instants import Instant
from otfs_torch.sensing.known import measure_with_data
from otfs_torch.sensing.solvers.fit import Fit

_TOO_STRONG = 3.0  # times a frame's received power, or the mean: such a prediction is wrong
_IGNORED = 1e8  # times its noise: a measurement then has no weight


@torch.no_grad()
def best_prediction(link: Link, start: Fit, seen: Observation, earlier: list[Instant]) -> Fit:
    """`start`, or `Newton`'s prediction from `earlier` where that makes the symbols surer.

    A grid's Dopplers are too coarse to predict a frame ahead, whereas `Newton`'s few paths predict
    a sparse channel for many frames.
    """
    if not earlier:
        return start
    predicted, sent = fit_instants(Newton(link), earlier, seen), link_for(link, seen)
    of_start, of_newton = (
        soft_symbols(sent, LMMSE(sent, tolerance=0.1), x.flat_channel(link), seen).variance
        for x in (start, predicted)
    )
    return Fit.where(of_newton < of_start, predicted, start)


@torch.no_grad()
def _is_plausible(link: Link, fit: Fit, seen: Observation) -> Tensor:
    """Whether the paths of each frame [B] have no more power than that frame makes credible."""
    frames = Received.data(link, seen).frames
    echo = respond(fit.flat_channel(link), unit_probe((link.tx_antennas, *link.grid.shape), frames))
    predicted, received = (power(x).mean((1, 2, 3)) for x in (echo, frames))
    return predicted < _TOO_STRONG * received.clamp_min(link.tx_antennas)


def carried(link: Link, fit: Fit, seen: Observation, frames_later: float) -> Fit:
    """`fit` at the time of `seen`, or zero where it is far too strong for that frame.

    A fit can hold huge gains that cancel within its own frame, and in no other.
    """
    later = fit.after(frames_later)
    return Fit.where(~_is_plausible(link, later, seen), later.silenced(), later)


def measured(link: Link, seen: Observation, symbols: SoftSymbols, is_lost: Tensor) -> Instant:
    """`seen` with its soft symbols for a pilot. The frames that are lost [B] count for nothing."""
    found = measure_with_data(link, seen, symbols.mean, symbols.errors)
    noise = torch.where(is_lost, _IGNORED * found.noise, found.noise)
    return Instant(replace(found, noise=noise), 0.0)
