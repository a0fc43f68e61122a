"""Linear maps on sample vectors [..., antennas, samples], from which waveforms are composed.

Each map defines its plain transpose, which needs no conjugated copy of its weights. `Channel`
turns that into the adjoint.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.fft import fft, ifft

Transform = Callable[..., Tensor]


class Operator(Protocol):
    """A linear map A and its transpose."""

    def apply(self, samples: Tensor) -> Tensor:
        """A · samples."""

    def transpose(self, samples: Tensor) -> Tensor:
        """Aᵀ · samples."""


def batched(axes: int) -> Any:
    """Declares an operator's tensor that has `axes` axes of its own, after any batch axis."""
    return field(metadata={"axes": axes})


def of_frames(operator: Any, frames: Tensor) -> Any:
    """The part of an operator, which is a dataclass, that serves `frames` of its one batch axis."""
    changes: dict[str, Any] = {}
    for entry in fields(operator):
        value = getattr(operator, entry.name)
        if isinstance(value, Tensor) and value.ndim > entry.metadata["axes"] and len(value) > 1:
            changes[entry.name] = value.index_select(0, frames)
        elif isinstance(value, list):
            changes[entry.name] = [of_frames(part, frames) for part in value]
        elif hasattr(value, "apply"):
            changes[entry.name] = of_frames(value, frames)
    return replace(operator, **changes)


def add_product(total: Tensor | None, left: Tensor, right: Tensor) -> Tensor:
    """total + left · right. `total` is an earlier result of this function, and is overwritten."""
    return left * right if total is None else total.addcmul_(left, right)


def add_mixed(total: Tensor | None, weights: Tensor, samples: Tensor) -> Tensor:
    """total + Σ_tx weights[..., rx, tx, :] · samples[..., tx, :], as `add_product` does."""
    for antenna in range(weights.shape[-2]):
        total = add_product(total, weights[..., antenna, :], samples[..., antenna, None, :])
    assert total is not None
    return total


@dataclass(frozen=True)
class Chain:
    """The operators `steps`, first to last."""

    steps: Sequence[Operator]

    def apply(self, samples: Tensor) -> Tensor:
        for step in self.steps:
            samples = step.apply(samples)
        return samples

    def transpose(self, samples: Tensor) -> Tensor:
        for step in reversed(self.steps):
            samples = step.transpose(samples)
        return samples


@dataclass(frozen=True)
class Sum:
    """The sum of operators."""

    terms: Sequence[Operator]

    def apply(self, samples: Tensor) -> Tensor:
        first, *rest = self.terms
        return sum((term.apply(samples) for term in rest), first.apply(samples))

    def transpose(self, samples: Tensor) -> Tensor:
        first, *rest = self.terms
        return sum((term.transpose(samples) for term in rest), first.transpose(samples))


@dataclass(frozen=True)
class Transposed:
    """The transpose of an operator."""

    operator: Operator

    def apply(self, samples: Tensor) -> Tensor:
        return self.operator.transpose(samples)

    def transpose(self, samples: Tensor) -> Tensor:
        return self.operator.apply(samples)


@dataclass(frozen=True)
class Scale:
    """Multiplies every antenna's samples by `weights` [..., samples]."""

    weights: Tensor = batched(1)

    def apply(self, samples: Tensor) -> Tensor:
        return samples * self.weights[..., None, :]

    transpose = apply


@dataclass(frozen=True)
class Mix:
    """Mixes antennas sample by sample, with `weights` [..., rx, tx, samples]."""

    weights: Tensor = batched(3)

    def apply(self, samples: Tensor) -> Tensor:
        return add_mixed(None, self.weights, samples)

    def transpose(self, samples: Tensor) -> Tensor:
        return add_mixed(None, self.weights.transpose(-3, -2), samples)


@dataclass(frozen=True)
class Roll:
    """A cyclic delay by `shift` samples."""

    shift: int

    def apply(self, samples: Tensor) -> Tensor:
        return samples.roll(self.shift, -1)

    def transpose(self, samples: Tensor) -> Tensor:
        return samples.roll(-self.shift, -1)


@dataclass(frozen=True)
class Repeat:
    """Repeats the samples `periods` times. Its transpose folds them back."""

    periods: int

    def apply(self, samples: Tensor) -> Tensor:
        return samples.tile(self.periods)

    def transpose(self, samples: Tensor) -> Tensor:
        return samples.unflatten(-1, (self.periods, -1)).sum(-2)


@dataclass(frozen=True)
class Blockwise:
    """The unitary `transform` (`fft` or `ifft`) of each block of `size` samples."""

    transform: Transform
    size: int

    def apply(self, samples: Tensor) -> Tensor:
        return self.transform(samples.unflatten(-1, (-1, self.size)), norm="ortho").flatten(-2)

    transpose = apply


def in_frequency(size: int, *steps: Operator) -> Operator:
    """`steps` applied between a DFT of each block of `size` samples and its inverse."""
    return Chain([Blockwise(fft, size), *steps, Blockwise(ifft, size)])


@dataclass(frozen=True)
class FilterBank:
    """Σ_g ramp_g[t] · (filter_g ∗ s)[t]: one convolution for each Doppler.

    `spectra` [..., rx, tx, G, L] are the filters' DFTs and `ramps` is [..., G, T]. The T samples
    are padded to L, so the convolution is cyclic for L = T and linear for L = 2T. One group is
    handled at a time, which keeps the temporaries in the cache.
    """

    spectra: Tensor = batched(4)
    ramps: Tensor = batched(2)

    def _groups(self) -> list[tuple[Tensor, Tensor]]:
        ramps = self.ramps[..., None, :, :].unbind(-2)
        return list(zip(self.spectra.unbind(-2), ramps, strict=True))

    def apply(self, samples: Tensor) -> Tensor:
        # Scaling the one input spares every group's inverse transform its own scaling pass.
        spectrum = fft(samples, n=self.spectra.shape[-1], norm="forward")
        total = None
        for response, ramp in self._groups():
            filtered = ifft(add_mixed(None, response, spectrum), norm="forward")
            total = add_product(total, ramp, filtered[..., : samples.shape[-1]])
        assert total is not None
        return total

    def transpose(self, samples: Tensor) -> Tensor:
        total = None
        for response, ramp in self._groups():
            spectrum = ifft(ramp * samples, n=self.spectra.shape[-1], norm="forward")
            total = add_mixed(total, response.transpose(-3, -2), spectrum)
        return fft(total, norm="forward")[..., : samples.shape[-1]]


def adjoint(operator: Operator, samples: Tensor) -> Tensor:
    """Aᴴ · samples."""
    return torch.conj_physical(operator.transpose(torch.conj_physical(samples)))
