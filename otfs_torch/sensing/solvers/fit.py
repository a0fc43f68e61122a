"""Estimated paths in bins: their least-squares gains, their echo and their channel."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from otfs_torch.core.channel import Channel
from otfs_torch.core.paths import Paths, gain_matrix
from otfs_torch.linalg.solvers import loaded_cholesky
from otfs_torch.linalg.tensors import all_true, any_true, energy, indices_of, phasor, power
from otfs_torch.link.link import Link
from otfs_torch.runtime.memo import Memo
from otfs_torch.sensing.dictionary import Dictionary, Measurement, product
from otfs_torch.sensing.lattices import Lattice
from otfs_torch.waveforms.base import Waveform


@dataclass(frozen=True)
class Fit:
    """Estimated paths: `gain` [B, rx, tx, P], and `delay` and `doppler` [B or 1, P] in bins.

    It is the form of `Paths` that the solvers work on, with one batch axis and both antenna axes.
    Runs of `run` paths share a Doppler. Paths that would break those runs stand `beside` them.
    """

    gain: Tensor
    delay: Tensor
    doppler: Tensor
    run: int = 1
    beside: "Fit | None" = None

    @property
    def power(self) -> Tensor:
        """Each path's |gain|² [B, P], as the mean over the pairs of antennas."""
        return power(self.gain).mean((1, 2))

    @property
    def count(self) -> Tensor:
        """How many paths [B] each frame has, without the padding."""
        return (self.power > 0).sum(-1)

    @property
    def pairs(self) -> int:
        """The number of pairs of antennas."""
        return self.gain.shape[1:3].numel()

    @classmethod
    def on(cls, lattice: Lattice, gain: Tensor) -> "Fit":
        """A gain for every point of `lattice`."""
        return cls(gain, *lattice.points(gain.device), run=len(lattice.delays))

    def is_on(self, lattice: Lattice) -> bool:
        """Whether these paths are the points of `lattice`, in their order."""
        if self.delay.shape[-1] != lattice.size:
            return False
        delay, doppler = lattice.points(self.gain.device)
        return all_true((self.delay - delay).abs() + (self.doppler - doppler).abs() < 1e-3)

    @classmethod
    def of(cls, link: Link, paths: Paths) -> "Fit":
        """`paths` in the link's bins, with their leading axes flattened."""
        gain = gain_matrix(paths)
        delay, doppler = (x.reshape(-1, x.shape[-1]).double() for x in (paths.delay, paths.doppler))
        return cls(
            gain.reshape(-1, *gain.shape[-3:]),
            delay / link.grid.delay_resolution,
            doppler / link.waveform.doppler_resolution,
            paths.run,
        )

    @classmethod
    def join(cls, parts: list["Fit"]) -> "Fit":
        """The fits of consecutive parts of a batch as one, padded with paths of zero gain."""
        if len(parts) == 1:
            return parts[0]
        most = max(part.gain.shape[-1] for part in parts)

        def silent(part: Fit) -> Fit:
            return cls(torch.zeros_like(part.gain[..., :1]), part.delay[:, :1], part.doppler[:, :1])

        def padded(name: str, part: Fit) -> Tensor:
            values = getattr(part, name)
            values = values.expand(len(part.gain), *values.shape[1:])
            return nn.functional.pad(values, (0, most - values.shape[-1]))

        gain, delay, doppler = (
            torch.cat([padded(name, part) for part in parts])
            for name in ("gain", "delay", "doppler")
        )
        run, beside = math.gcd(*(part.run for part in parts)), None
        if run > 1 and not any_true((delay != delay[:1]) | (doppler != doppler[:1])):
            delay, doppler = delay[:1], doppler[:1]
        if any(part.beside for part in parts):
            beside = cls.join([part.beside or silent(part) for part in parts])
        return cls(gain, delay, doppler, run, beside)

    @classmethod
    def gather(cls, parts: list["Fit"], frames: list[Tensor]) -> "Fit":
        """The fits of scattered `frames` of a batch as one, in the batch's order."""
        return parts[0] if len(parts) == 1 else cls.join(parts)[torch.cat(frames).argsort()]

    @classmethod
    def where(cls, mask: Tensor, one: "Fit", other: "Fit") -> "Fit":
        """The paths of `one` in the frames [B] of `mask`, and those of `other` in the rest."""
        return cls.by_case(mask, one.__getitem__, other.__getitem__) if any_true(mask) else other

    @classmethod
    def by_case(
        cls, mask: Tensor, one: Callable[[Tensor], "Fit"], other: Callable[[Tensor], "Fit"]
    ) -> "Fit":
        """What `one` makes of the indices of the frames [B] of `mask`, and `other` of the rest."""
        if mask.is_meta:  # without values, every frame would count for both
            return other(indices_of(~mask))
        frames = [indices_of(mask), indices_of(~mask)]
        parts = [fit(index) for fit, index in zip((one, other), frames, strict=True) if len(index)]
        return cls.gather(parts, frames)

    def to(self, dtype: torch.dtype) -> "Fit":
        """These paths with gains of `dtype`."""
        beside = self.beside and self.beside.to(dtype)
        return replace(self, gain=self.gain.to(dtype), beside=beside)

    def after(self, time: float) -> "Fit":
        """These paths `time` frames later, as in `Paths.after`."""
        if not time:
            return self
        turn = phasor(self.doppler * time).to(self.gain)[:, None, None]
        return replace(self, gain=self.gain * turn, beside=self.beside and self.beside.after(time))

    def __getitem__(self, frames: Tensor) -> "Fit":
        if len(frames) == len(self.gain) and all_true(frames.diff() > 0):
            return self  # with the channels that it has built
        delay, doppler = (x if len(x) == 1 else x[frames] for x in (self.delay, self.doppler))
        return Fit(self.gain[frames], delay, doppler, self.run, self.beside and self.beside[frames])

    def strongest(self, most: int) -> "Fit":
        """Each frame's `most` strongest paths, less those that no frame uses."""
        strength = self.power
        used = strength.shape[-1] if strength.is_meta else int((strength > 0).sum(-1).max())
        kept = strength.topk(max(min(used, most), 1)).indices
        delay, doppler = (x.expand_as(strength).gather(1, kept) for x in (self.delay, self.doppler))
        return Fit(self.gain.take_along_dim(kept[:, None, None], -1), delay, doppler)

    def scaled(self, weight: Tensor) -> "Fit":
        """These paths with gains times `weight` [B, P or 1]."""
        return replace(self, gain=self.gain * weight.to(self.gain.real)[:, None, None])

    def silenced(self) -> "Fit":
        """These paths, and any beside them, with gains of zero."""
        beside = self.beside and self.beside.silenced()
        return replace(self, gain=torch.zeros_like(self.gain), beside=beside)

    def __add__(self, other: "Fit") -> "Fit":
        """The paths of both, without their runs."""
        delay, doppler = (
            torch.cat([x.expand(len(self.gain), -1) for x in pair], -1)
            for pair in ((self.delay, other.delay), (self.doppler, other.doppler))
        )
        return Fit(torch.cat([self.gain, other.gain], -1), delay, doppler)

    def echo(self, atoms: Tensor) -> Tensor:
        """The values [B, rx, R] that these paths predict, from their `atoms` [B or 1, P, tx, R]."""
        return product(self.gain.mT.flatten(2).to(atoms), atoms.flatten(1, 2))

    def channel(self, link: Link, batch_shape: torch.Size) -> Channel:
        """The channel of these paths and any `beside` them, with the observation's leading axes."""
        channel = link.waveform.channel(self.paths(link, batch_shape))
        return channel if self.beside is None else channel + self.beside.channel(link, batch_shape)

    def flat_channel(self, link: Link, waveform: Waveform | None = None) -> Channel:
        """The channel with one batch axis, on the data's waveform or on the pilot's `waveform`.

        It is built once, so that all who use this fit share its filters.
        """
        waveform = link.waveform if waveform is None else waveform

        def build() -> Channel:
            channel = waveform.channel(self.paths(link, self.gain.shape[:1]))
            if self.beside is None:
                return channel
            return channel + self.beside.flat_channel(link, waveform)

        return self._channels(waveform.grid, build)

    @cached_property
    def _channels(self) -> Memo:
        return Memo(tracks_gradients=None)

    def overwritten(self, frames: Tensor, other: "Fit") -> "Fit":
        """These paths, with those of `other` in place of its `frames`, which must ascend."""
        everyone = torch.arange(len(self.gain), device=frames.device)
        rest = indices_of(~torch.isin(everyone, frames))
        return Fit.gather([other, self[rest]], [frames, rest]) if len(rest) else other

    def paths(self, link: Link, batch_shape: torch.Size) -> Paths:
        """These paths in seconds and hertz, with the observation's leading axes."""
        count = self.gain.shape[-1]
        gain = self.gain if link.has_antennas else self.gain[:, 0, 0]
        shape = (*batch_shape, count) if len(self.delay) > 1 else (count,)
        return Paths(
            gain.reshape(*batch_shape, *gain.shape[1:]),
            (self.delay * link.grid.delay_resolution).reshape(shape).to(gain.real.dtype),
            (self.doppler * link.waveform.doppler_resolution).reshape(shape).to(gain.real.dtype),
            has_antennas=link.has_antennas,
            run=self.run,
            is_estimate=True,
        )


def fit_gains(atoms: Tensor, values: Tensor, ridge: Tensor | float = 1e-12) -> Tensor:
    """argmin ‖values − gains · atoms‖² + Σ ridge · |gain|².

    `atoms` is [B, K, R], `values` [B, rx, R], `ridge` [B, K] or less, and the gains [B, rx, K].
    """
    conjugate = atoms.conj().resolve_conj()
    factor = loaded_cholesky(conjugate @ atoms.mT, ridge)
    return torch.cholesky_solve(conjugate @ values.mT, factor).mT


def by_antenna(gains: Tensor, tx: int) -> Tensor:
    """Gains [B, rx, P · tx] of atoms [B, P, tx, R] flattened, as [B, rx, tx, P]."""
    return gains.unflatten(-1, (-1, tx)).mT


def wide_variance(measurement: Measurement) -> Tensor:
    """A prior [B, 1] as wide as the whole channel: it only stops close paths from cancelling."""
    return energy(measurement.values).mean(-1, True).maximum(measurement.noise[:, None])


def refitted(measurement: Measurement, fit: Fit, variance: Tensor) -> Fit:
    """The paths of `fit` with their gains' posterior mean, for the prior `variance` [B, P]."""
    tx = fit.gain.shape[2]
    variance = variance.repeat_interleave(tx, -1)
    atoms = measurement.dictionary.atoms(fit.delay, fit.doppler).flatten(1, 2)
    ridge = measurement.noise[:, None] / variance.clamp_min(1e-12 * measurement.noise[:, None])
    gains = fit_gains(atoms * (variance > 0)[..., None], measurement.values, ridge)
    return Fit(by_antenna(gains, tx), fit.delay, fit.doppler)


def echo_of(measurement: Measurement, fit: Fit) -> Tensor:
    """The values [B, rx, R] that `fit` predicts."""
    return fit.echo(measurement.dictionary.atoms(fit.delay, fit.doppler))


def sees_aliases(link: Link) -> bool:
    """Whether a search beyond one end of the link's Dopplers finds the paths at the other.

    A point pilot can hardly tell Dopplers one subcarrier apart, but data can.
    """
    return bool(link.layout.points) and link.spread.wraps


def without_aliases(link: Link, dictionary: Dictionary, fit: Fit) -> Fit:
    """`fit` with each Doppler moved to its alias in the spread, which explains the same pilot."""
    if not sees_aliases(link):
        return fit
    fit = replace(fit, beside=fit.beside and without_aliases(link, dictionary, fit.beside))
    doppler = link.spread.folded(fit.doppler)
    if not any_true(doppler != fit.doppler):
        return fit
    old, new = (dictionary.atoms(fit.delay, x, anywhere=True) for x in (fit.doppler, doppler))
    turn = torch.linalg.vecdot(new, old) / energy(new).clamp_min(1e-20)
    return replace(fit, gain=fit.gain * turn.mT[:, None], doppler=doppler)
