"""Atoms as Chebyshev series in the small subspace that a spread's responses span."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otfs_torch.arguments.checks import NotApplicableError
from otfs_torch.linalg.tensors import any_true, energy, phasor
from otfs_torch.link.spread import Spread
from otfs_torch.sensing.dictionary import Dictionary, principal_basis
from otfs_torch.sensing.direct import DirectDictionary
from otfs_torch.sensing.interpolation.cells import Cells, table_bytes
from otfs_torch.waveforms.taps import TapWindow

REACH = 0.6  # bins beyond the spread's whole bins that an estimator may search
_LOSS = 2e-9  # the share of energy that each truncation may drop
_MOST_NODES = 2400
_MOST_SAMPLES = 2**24
_LARGEST_CELLS = 2**27  # bytes: a larger table takes longer to build than thousands of frames save


@dataclass(frozen=True)
class _Axis:
    """A Chebyshev series on [low, high], of an atom without its phase slope of `carrier` a bin.

    With `has_kink`, each side of zero has a series of its own, of half the `terms`.
    """

    low: float
    high: float
    carrier: float
    terms: int
    has_kink: bool = False

    @classmethod
    def fit(cls, bins: range, atoms: Callable[[Tensor], Tensor], has_kink: bool = False) -> "_Axis":
        """The shortest series that holds `atoms(positions [1, K])` along one axis."""
        low, high = bins[0] - REACH, bins[-1] + REACH
        pair = atoms(torch.tensor([[0.3, 0.301]], dtype=torch.float64) + bins[0]).flatten(2)[0]
        carrier = float(torch.vdot(pair[0], pair[1]).angle()) / (2 * math.pi * 1e-3)

        def terms(start: float, stop: float) -> int:
            ample = cls(start, stop, carrier, math.ceil(3.5 * (stop - start)) + 12)
            series = ample.analysis() @ atoms(ample.nodes()[None]).flatten(2)[0]
            tail = energy(series).flip(0).cumsum(0)
            return int((tail > _LOSS * tail[-1]).sum())

        if has_kink and low < 0 < high:
            return cls(low, high, carrier, 2 * max(terms(low, 0), terms(0, high)), has_kink)
        return cls(low, high, carrier, terms(low, high))

    def _sides(self) -> tuple["_Axis", "_Axis"]:
        half = replace(self, terms=self.terms // 2, has_kink=False)
        return replace(half, high=0.0), replace(half, low=0.0)

    def holds(self, position: Tensor) -> bool:
        return not any_true((position < self.low) | (position > self.high))

    def nodes(self) -> Tensor:
        if self.has_kink:
            return torch.cat([side.nodes() for side in self._sides()])
        angle = math.pi * (torch.arange(self.terms, dtype=torch.float64) + 0.5) / self.terms
        return (self.high + self.low + (self.high - self.low) * angle.cos()) / 2

    def polynomials(self, position: Tensor) -> Tensor:
        """T_0 … T_{terms − 1} at `position`, [..., terms]."""
        if self.has_kink:
            below, above = (side.polynomials(position) for side in self._sides())
            is_below = position[..., None] < 0
            return torch.cat([below * is_below, above * ~is_below], -1)
        unit = (2 * position - self.high - self.low) / (self.high - self.low)
        angle = unit.clamp(-1 + 1e-9, 1 - 1e-9).acos()
        return (angle[..., None] * torch.arange(self.terms, device=position.device)).cos()

    def analysis(self) -> Tensor:
        """The matrix from atoms at the nodes to the series' coefficients."""
        return self.polynomials(self.nodes()).inverse() * phasor(-self.carrier * self.nodes())


@dataclass(frozen=True)
class Subspace:
    """A `basis` [length, R] and the series `coefficients` [delay · Doppler terms, tx, R] in it."""

    exact: DirectDictionary
    delay: _Axis
    doppler: _Axis
    basis: Tensor
    coefficients: Tensor
    error: float

    @classmethod
    def fit(
        cls, exact: DirectDictionary, window: TapWindow, loss: float = _LOSS
    ) -> "Subspace | None":
        """The subspace of the atoms around `window`.

        None if it is too large to pay, or if no series comes within ten times `loss` of the atoms.
        """
        tx = exact.soundings[0].sent.shape[1]
        samples = tx * exact.soundings[0].waveform.grid.size
        if len(window.delays) * len(window.dopplers) * samples > _MOST_SAMPLES / 4:
            return None
        corner = torch.tensor([[[window.delays[-1] + 0.4]], [[window.dopplers[-1] + 0.4]]]).double()
        with suppress(NotApplicableError):  # the waveform may have no atoms that far out
            delay = _Axis.fit(window.delays, lambda d: exact.atoms(d, corner[1]))
            # A band-limited pulse loses the share |v|/Q of its band, which has a kink at v = 0.
            for has_kink in (False, True):
                doppler = _Axis.fit(window.dopplers, lambda v: exact.atoms(corner[0], v), has_kink)
                nodes = delay.terms * doppler.terms
                if nodes * tx <= _MOST_NODES and nodes * samples <= _MOST_SAMPLES:
                    subspace = cls._on(exact, delay, doppler, loss)
                    if subspace.error <= 10 * loss:
                        return subspace
        return None

    @classmethod
    def _on(cls, exact: DirectDictionary, delay: _Axis, doppler: _Axis, loss: float) -> "Subspace":
        atoms = exact.atoms(delay.nodes()[None, :, None], doppler.nodes()[None, None])
        basis = principal_basis(atoms.flatten(1, 3), loss)[0]
        coefficients = torch.einsum(
            "di,vj,ijtr->dvtr", delay.analysis(), doppler.analysis(), atoms[0] @ basis
        )
        subspace = cls(exact, delay, doppler, basis, coefficients.flatten(0, 1), 0.0)
        return replace(subspace, error=subspace._measured_error())

    def times(self, matrix: Tensor) -> "Subspace":
        """This subspace in the coordinates that `matrix` [R, R'] maps its atoms to."""
        return replace(self, basis=self.basis @ matrix, coefficients=self.coefficients @ matrix)

    def _measured_error(self) -> float:
        between = torch.linspace(0.13, 0.87, 5, dtype=torch.float64)
        delay, doppler = (x.low + (x.high - x.low) * between for x in (self.delay, self.doppler))
        near_kink = doppler.new_tensor([0.03]).clamp(self.doppler.low, self.doppler.high)
        points = delay[None, :, None], torch.cat([doppler, near_kink])[None, None]
        atoms = self.exact.atoms(*points) @ self.basis
        difference = InterpolatedDictionary(self, self.basis).atoms(*points) - atoms
        return float(energy(difference).sum() / energy(atoms).sum())


class InterpolatedDictionary(Dictionary):
    """A subspace's atoms: one small real matrix product each, and differentiable."""

    def __init__(self, subspace: Subspace, like: Tensor) -> None:
        coefficients = subspace.coefficients.to(like).contiguous()
        super().__init__(like, coefficients[0].numel(), subspace.error, is_shared=True)
        self._subspace, self._delay, self._doppler = subspace, subspace.delay, subspace.doppler
        self._shape = coefficients.shape[1:]
        self._coefficients = torch.view_as_real(coefficients).flatten(1)

    def atoms(self, delay: Tensor, doppler: Tensor, *, anywhere: bool = False) -> Tensor:
        if anywhere and not (self._delay.holds(delay) and self._doppler.holds(doppler)):
            exact, basis = self._subspace.exact, self._subspace.basis
            return (exact.atoms(delay.cpu(), doppler.cpu()) @ basis).to(self.like)
        real = self._coefficients.dtype
        along_delay = self._delay.polynomials(delay).to(real)
        along_doppler = self._doppler.polynomials(doppler).to(real)
        terms = (along_delay[..., :, None] * along_doppler[..., None, :]).flatten(-2)
        atoms = torch.view_as_complex((terms @ self._coefficients).unflatten(-1, (*self._shape, 2)))
        carrier = phasor(self._delay.carrier * delay + self._doppler.carrier * doppler)
        return atoms * carrier.to(atoms.dtype)[..., None, None]

    def unmeasured(self, delay: Tensor, doppler: Tensor) -> Tensor | None:
        if self._delay.holds(delay) and self._doppler.holds(doppler):
            return None
        atoms, basis = self._subspace.exact.atoms(delay.cpu(), doppler.cpu()), self._subspace.basis
        rest = atoms - atoms @ basis @ basis.mH
        return (rest @ principal_basis(rest.flatten(1, 2), _LOSS)[0]).to(self.like)

    def local_model(self, delay: Tensor, doppler: Tensor) -> Tensor:
        axes = self._delay, self._doppler
        is_wide = table_bytes(math.prod(x.high - x.low for x in axes), self.size) > _LARGEST_CELLS
        if is_wide or self.like.dtype == torch.complex128 or delay.is_meta:
            return self.with_slopes(delay, doppler)

        def build() -> Cells:
            low, high, carrier = delay.new_tensor([(x.low, x.high, x.carrier) for x in axes]).T
            return Cells(self.atoms, low, high, carrier)

        return self.memo("cells", build).local_model(delay, doppler)

    def narrowed(self, spread: Spread, slack: float) -> tuple[Dictionary, Tensor] | None:
        def build() -> tuple[Dictionary, Tensor]:
            whole = self._subspace
            delay = replace(self._delay, low=-slack, high=spread.max_delay + slack)
            low, high = spread.min_doppler - slack, spread.max_doppler + slack
            doppler = replace(self._doppler, low=low, high=high, has_kink=False)
            nodes = delay.nodes()[None, :, None], doppler.nodes()[None, None]
            atoms = InterpolatedDictionary(whole, whole.basis).atoms(*nodes)
            basis = principal_basis(atoms.flatten(1, 3), _LOSS / 2)[0]
            narrow = InterpolatedDictionary(whole.times(basis), self.like)
            if self.noisy_coordinates is not None:
                narrow.noisy_coordinates = min(self.noisy_coordinates, basis.shape[1])
            return narrow, basis.to(self.like)

        return self.memo(("narrowed", spread, slack), build)
