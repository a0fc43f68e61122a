"""Logits that count the estimate's error as noise, and the rate that they achieve."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from otfs_torch.core.channel import Channel
from otfs_torch.detectors.base import Detection
from otfs_torch.detectors.blind_fit import fit_errors
from otfs_torch.detectors.lmmse import LMMSE
from otfs_torch.linalg.tensors import indices_of, without_autocast
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation

# Times the noise. Below that, a detector that is tuned to it would gain next to nothing.
_WORTH_AGAIN, _WORTH_AGAIN_NONLINEAR = 2.0, 1.2
_ROUGHLY = 0.1  # `LMMSE`'s tolerance, where it only gauges the errors


def _fitted(link: Link, detection: Detection) -> tuple[Tensor, Tensor]:
    """The logits [..., bits], and the errors' variance over what the detector stated [...]."""
    gain, variance = detection.rough_calibration
    symbols, variance = (
        link.layout.on_data(x).flatten(-2)
        for x in (detection.scaled / gain, variance.expand(detection.scaled.shape))
    )
    scale, excess = fit_errors(link.constellation, symbols, variance)
    variance = (excess * variance / scale.square()).clamp_min(1e-12)
    return link.constellation.exact_logits(symbols / scale, variance), excess[..., 0]


@without_autocast
def honest_logits(
    link: Link,
    detector: Callable[[Channel, Observation], Detection],
    estimate: Channel,
    seen: Observation,
    plain: Detection | None = None,
) -> Tensor:
    """log P(1)/P(0) [..., all antennas' bits], as sure as the received frame bears out.

    A detector takes its estimate for exact, so behind a poor one its `logits` are far too sure.
    Here the errors' real size is read off the soft symbols, and where it is well above the noise,
    the frame is detected again with that much more noise. No truth is used. `plain` is
    `detector(estimate, seen)`, if you have it already.
    """
    logits: Tensor | None
    if getattr(detector, "is_linear", False):
        logits, excess = _fitted(link, plain or detector(estimate, seen))
        is_poor = excess > _WORTH_AGAIN
    else:
        # A detector that uses the constellation makes even wrong symbols cluster around it.
        excess = _fitted(link, LMMSE(link, _ROUGHLY)(estimate, seen))[1]
        logits, is_poor = None, excess > _WORTH_AGAIN_NONLINEAR
        if plain is not None:
            logits = _fitted(link, plain)[0]
    poor = indices_of(is_poor.flatten())
    if logits is not None and not len(poor):
        return logits
    noise_var = torch.as_tensor(seen.noise_var, device=excess.device) * excess.where(is_poor, 1)
    noisier = replace(seen, noise_var=noise_var)
    if (
        logits is not None
        and 2 * len(poor) < excess.numel()
        and estimate.batch_shape == (len(excess),)
    ):
        again = _fitted(link, detector(estimate.of_frames(poor), noisier.of_frames(poor)))[0]
        return logits.index_copy(0, poor, again)
    again = _fitted(link, detector(estimate, noisier))[0]
    return again if logits is None else again.where(is_poor[..., None], logits)


def bit_rate(logits: Tensor, bits: Tensor) -> Tensor:
    """The mean of 1 − log₂(1 + exp(∓logit)) over the last axis: what a sent bit gets through."""
    entropy = torch.nn.functional.softplus(logits * (1 - 2 * bits.to(logits)))
    return 1 - entropy.mean(-1) / math.log(2)
