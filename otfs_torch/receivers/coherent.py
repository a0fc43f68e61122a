"""The usual receiver: an estimator, and then a detector."""

from collections.abc import Callable
from functools import partial

from torch import nn

from otfs_torch.core.channel import Channel
from otfs_torch.detectors.base import Detection
from otfs_torch.detectors.lmmse import LMMSE
from otfs_torch.detectors.soft_bits import honest_logits
from otfs_torch.estimators.newton import Newton
from otfs_torch.linalg.tensors import any_true
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.receivers.base import Receiver, Reception


def estimated(method: nn.Module, seen: Observation) -> Reception:
    """What an estimator or a receiver makes of `seen`."""
    found = method(seen)
    if isinstance(found, Reception):
        return found
    if found is None:
        raise TypeError("it returned None, not a Channel or a Reception")
    variance = getattr(method, "error_variance", None)
    return Reception(found, error_var=variance and partial(variance, seen))


def detected(
    link: Link,
    detector: Callable[[Channel, Observation], Detection],
    estimate: Reception,
    seen: Observation,
) -> Reception:
    """`estimate` with the detector's bits, and its `honest_logits` once they are asked for."""
    if (channel := estimate.channel) is None:
        raise TypeError("it gave no channel to detect with; make it an ot.Receiver")
    detection = detector(channel, seen)
    if any_true(~detection.scaled.isfinite()):
        raise FloatingPointError(f"{type(detector).__name__} gave symbols that are not finite")
    logits = partial(honest_logits, link, detector, channel, seen, detection)
    bits = detection.bits.flatten(-2) if link.has_antennas else detection.bits
    return Reception(channel, logits, lambda: estimate.error_var, bits)


class Coherent(Receiver):
    """Estimates the channel, and detects with it: what a board does for each pair of the two.

    Args:
        link: the link.
        estimator: by default `Newton`.
        detector: by default `LMMSE`.

    Example:
        >>> import otfs_torch as ot
        >>> own = ot.benchmark.Experiment("zak_hybrid")
        >>> Coherent(own.link)(own.simulator.draw(2).observe(20, 15)).logits.shape
        torch.Size([2, 3072])
    """

    is_stateless = True

    def __init__(
        self, link: Link, estimator: nn.Module | None = None, detector: nn.Module | None = None
    ) -> None:
        super().__init__(link)
        self.estimator = Newton(link) if estimator is None else estimator
        self.detector = LMMSE(link) if detector is None else detector

    def forward(self, seen: Observation) -> Reception:
        return detected(self.link, self.detector, estimated(self.estimator, seen), seen)
