"""What training minimises, as one value a frame."""

import math

from torch import Tensor

from otfs_torch.detectors.lmmse import LMMSE
from otfs_torch.detectors.soft_bits import honest_logits
from otfs_torch.link.frames import Frames
from otfs_torch.link.observation import Observation
from otfs_torch.metrics.base import Metric
from otfs_torch.metrics.scores import Rate
from otfs_torch.receivers.base import Reception

_DETECTOR_STEPS = 20  # a loss on the bits differentiates through each of them
_LEAST_ENTROPY = 1e-3  # nats a bit, below which a frame no longer pulls on the bit loss


def nmse_of(frames: Frames, estimate: Reception) -> Tensor:
    """Each frame's NMSE, also where it is not finite."""
    if estimate.channel is None:
        raise TypeError("Training needs a model that gives a channel.")
    return frames.nmse(estimate.channel)


def loss_of(loss: str | Metric, frames: Frames, estimate: Reception, seen: Observation) -> Tensor:
    """The `loss` of each frame. Logits that the model does not give are those behind `LMMSE`."""
    if loss == "nmse":
        return (nmse_of(frames, estimate) + 1e-12).log()

    def logits() -> Tensor | None:
        if estimate.logits is not None or estimate.channel is None:
            return estimate.logits
        detector = LMMSE(frames.link, iterations=_DETECTOR_STEPS)
        if loss == "bits":
            return detector(estimate.channel, seen).logits
        return honest_logits(frames.link, detector, estimate.channel, seen)

    metric = loss if isinstance(loss, Metric) else Rate()
    values = metric(frames, Reception(estimate.channel, logits, lambda: estimate.error_var))
    if loss == "bits":
        return ((1 - values) * math.log(2) + _LEAST_ENTROPY).log()
    return -values if metric.higher_is_better else values
