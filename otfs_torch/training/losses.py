"""What training minimises, as one value a frame."""

import math

from torch import Tensor

from otfs_torch.core.channel import Channel
from otfs_torch.detectors.lmmse import LMMSE
from otfs_torch.detectors.soft_bits import bit_rate, honest_logits
from otfs_torch.link.frames import Frames
from otfs_torch.link.observation import Observation

_DETECTOR_STEPS = 20  # a loss on the bits differentiates through each of them
_LEAST_ENTROPY = 1e-3  # nats a bit, below which a frame no longer pulls on the bit loss


def _nmse(frames: Frames, estimate: Channel, seen: Observation) -> Tensor:
    return (frames.nmse(estimate) + 1e-12).log()


def _bits(frames: Frames, estimate: Channel, seen: Observation) -> Tensor:
    logits = LMMSE(frames.link, iterations=_DETECTOR_STEPS)(estimate, seen).logits
    entropy = (1 - bit_rate(logits.flatten(1), frames.bits.flatten(1))) * math.log(2)
    return (entropy + _LEAST_ENTROPY).log()


def _rate(frames: Frames, estimate: Channel, seen: Observation) -> Tensor:
    detector = LMMSE(frames.link, iterations=_DETECTOR_STEPS)
    return -bit_rate(honest_logits(frames.link, detector, estimate, seen), frames.bits.flatten(1))


LOSSES = {"nmse": _nmse, "bits": _bits, "rate": _rate}
