"""Unitary maps between frames and time samples, and operators moved from one to another."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from otfs_torch.linalg.operators import Chain, Operator


class Modulation(Hashable, Protocol):
    """A unitary map U from frames [..., M, N] to time samples [..., Q], and its inverse."""

    def modulate(self, frames: Tensor) -> Tensor:
        """U · frames."""

    def demodulate(self, samples: Tensor) -> Tensor:
        """Uᴴ · samples."""


@dataclass(frozen=True)
class Remodulate(Operator):
    """From the samples that `source` gives a frame to those that `target` gives it."""

    source: Modulation
    target: Modulation

    def apply(self, samples: Tensor) -> Tensor:
        return self.target.modulate(self.source.demodulate(samples))

    def transpose(self, samples: Tensor) -> Tensor:
        # The transpose of a unitary map is its inverse, conjugated.
        frames = self.target.demodulate(samples.conj_physical())
        return self.source.modulate(frames).conj_physical()


def remodulated(operator: Operator, own: Modulation, wanted: Modulation) -> Operator:
    """`operator`, which acts on the samples of `own`, as a map on those of `wanted`."""
    if own == wanted:
        return operator
    match operator:
        case Chain([Remodulate() as first, inner, Remodulate() as last]):
            if (first, last) == (Remodulate(own, wanted), Remodulate(wanted, own)):
                return inner
    return Chain([Remodulate(wanted, own), operator, Remodulate(own, wanted)])
