"""Propagation paths in physical units, and the same paths in a grid's bins."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from otfs_torch.core.responses import as_tones, check_fit, sampled_response, tap_delays
from otfs_torch.linalg.tensors import complex_dtype, phasor, side_by_side, tensor_of


@dataclass(frozen=True, eq=False)
class Paths:
    """Paths that each act as gain · s(t − delay) · exp(j2π · doppler · (t − delay)).

    Attributes:
        gain: complex, [..., P]; or [..., rx, tx, P] when made by `Paths.mimo`.
        delay: seconds, [..., P].
        doppler: hertz, [..., P].
        run: a promise that each `run` consecutive paths have one Doppler, so that they can share
            one convolution.
        is_estimate: lets delays stray beyond a waveform's cyclic prefix, as estimated ones may.
    """

    gain: Tensor
    delay: Tensor
    doppler: Tensor
    has_antennas: bool = field(default=False, kw_only=True)
    run: int = field(default=1, kw_only=True, repr=False)
    is_estimate: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        gain = tensor_of(self.gain, torch.complex64)
        gain = gain.to(complex_dtype(gain.dtype))
        delay = tensor_of(self.delay, torch.float64).to(gain.device)
        doppler = tensor_of(self.doppler, torch.float64).to(gain.device)
        if delay.is_complex() or doppler.is_complex():
            raise TypeError("delay and doppler must be real, in seconds and hertz.")
        antennas = gain.shape[-3:-1] if self.has_antennas else ()
        layout = "[..., rx, tx, P]" if self.has_antennas else "[..., P]"
        mismatch = ValueError(
            f"gain {list(gain.shape)} must be {layout}, with delay {list(delay.shape)} and "
            f"doppler {list(doppler.shape)} each [..., P]."
        )
        if gain.ndim < (3 if self.has_antennas else 1) or not gain.shape[-1]:
            raise mismatch
        try:
            one_pair = gain[..., 0, 0, :] if self.has_antennas else gain
            shape = torch.broadcast_tensors(one_pair, delay, doppler)[0].shape
        except RuntimeError:
            raise mismatch from None
        object.__setattr__(self, "gain", gain.expand(*shape[:-1], *antennas, shape[-1]))
        object.__setattr__(self, "delay", delay.expand(shape))
        object.__setattr__(self, "doppler", doppler.expand(shape))

    @classmethod
    def mimo(cls, gain: Tensor, delay: Tensor, doppler: Tensor) -> "Paths":
        """Paths with gains [..., rx, tx, P], whose delays and Dopplers all antennas share."""
        return cls(gain, delay, doppler, has_antennas=True)

    @classmethod
    def from_response(
        cls,
        h: Any,
        times: Any,
        delays: Any,
        max_doppler: float,
        ridge: float = 0.0,
        *,
        min_doppler: float | None = None,
        has_antennas: bool = False,
        is_estimate: bool = False,
    ) -> "Paths":
        """The paths of the time-varying filter y(t) = Σₗ h[t, l] · s(t − delays[l]).

        The time t is that of reception, and a frame's samples lie at `waveform.sample_times`. On
        each delay, tones half a Doppler bin apart are fitted to h. They reach one bin beyond the
        Dopplers that you state, a bin being one over the span of `times`. So the paths also give
        the filter between its snapshots. They are differentiable in h and in `delays`.

        Args:
            h: [..., time, delay], or with `has_antennas` [..., rx, tx, time, delay].
            times: the seconds [time] of the snapshots, in any order and at any spacing.
            delays: the seconds [delay] of the taps, or [..., delay] for each channel's own.
            max_doppler, min_doppler: h has no Dopplers beyond these, in hertz. The lower limit is
                by default −`max_doppler`.
            ridge: the power of the noise in h, over that of a tap. With zero, a few noisy
                snapshots give huge gains that cancel at the snapshots, and nowhere else.
            has_antennas, is_estimate: as for `Paths`. Unless h is an estimate, a warning tells if
                the paths miss much of it.

        Example:
            Eight snapshots of one turning tap give its value in between:

            >>> times = torch.linspace(0, 1e-3, 8, dtype=torch.float64)
            >>> h = torch.exp(2j * torch.pi * 500 * times)[:, None]
            >>> found = Paths.from_response(h, times, [0.0], 500).response([0.5e-3], [0.0])
            >>> round(found.imag.item(), 3)
            1.0
        """
        h = tensor_of(h, torch.complex64)
        amplitudes, doppler = as_tones(h, times, max_doppler, min_doppler, ridge)
        if not is_estimate:
            check_fit(h, times, amplitudes, doppler, ridge)
        delays, taps = tap_delays(delays, times, h.device), h.shape[-1]
        if delays.shape[-1] != taps or (has_antennas and h.ndim < 4):
            axes = "..., rx, tx" if has_antennas else "..."
            raise ValueError(
                f"h {list(h.shape)} must be [{axes}, time, {delays.shape[-1]} delays]."
            )
        delay, doppler = delays.tile(len(doppler)), doppler.repeat_interleave(taps)
        options: Any = {"has_antennas": has_antennas, "run": taps, "is_estimate": is_estimate}
        # A path turns with t − delay, and a filter's tap with t.
        return turned(cls(amplitudes.flatten(-2), delay, doppler, **options), doppler * delay)

    def response(self, times: Any, delays: Any, *, band_centre: float = 0.0) -> Tensor:
        """These paths as a filter h[..., time, delay], or [..., rx, tx, time, delay] with antennas.

            h[t, l] = Σₚ gain · exp(j2π · doppler · (t − delay)) · sinc((delays[l] − delay) / step).

        A path between two taps is spread over all of them, and what falls beyond the last is lost.

        Args:
            times: seconds [time], such as `waveform.sample_times`.
            delays: seconds [delay], which rise by an even step. A single delay takes all paths.
            band_centre: that of the signal's band, in units of 1 / step, as `waveform.band_centre`.
        """
        delay, doppler = (
            _without_repeats(x, x.ndim - 1)[..., None, None, :] for x in (self.delay, self.doppler)
        )
        h = sampled_response(gain_matrix(self), delay, doppler, times, delays, band_centre)
        return h if self.has_antennas else h[..., 0, 0, :, :]

    def to(self, dtype: torch.dtype | None = None, device: torch.device | None = None) -> "Paths":
        """These paths with gains of the complex `dtype`, on `device`."""
        return replace(self, gain=self.gain.to(device=device, dtype=dtype))

    def after(self, seconds: float) -> "Paths":
        """These paths that much later: each gain times exp(j2π · doppler · seconds)."""
        return turned(self, self.doppler.double() * seconds)


def turned(paths: Paths, turns: Tensor) -> Paths:
    """`paths` with their gains times exp(j2π · turns), for `turns` [..., P]."""
    turn = phasor(turns).to(paths.gain.dtype)
    turn = turn[..., None, None, :] if paths.has_antennas else turn
    return replace(paths, gain=paths.gain * turn)


def selected(paths: Paths, frames: Tensor, count: int) -> Paths:
    """The paths of the indices `frames` in a batch of `count`."""
    parts, batch_axes = (paths.gain, paths.delay, paths.doppler), paths.delay.ndim - 1
    gain, delay, doppler = (x.expand(count, *x.shape[batch_axes:])[frames] for x in parts)
    return replace(paths, gain=gain, delay=delay, doppler=doppler)


def joined(one: Paths, other: Paths) -> Paths:
    """The paths of `one` and then those of `other`, whose leading axes broadcast."""
    pairs = (one.gain, other.gain), (one.delay, other.delay), (one.doppler, other.doppler)
    return Paths(
        *(side_by_side(pair, -1) for pair in pairs),
        has_antennas=one.has_antennas,
        run=math.gcd(one.run, other.run),
        is_estimate=one.is_estimate or other.is_estimate,
    )


def gain_matrix(paths: Paths) -> Tensor:
    """The gains as [..., rx, tx, P], also for a single antenna."""
    return paths.gain if paths.has_antennas else paths.gain[..., None, None, :]


def _without_repeats(values: Tensor, batch_axes: int) -> Tensor:
    """Shrink batch axes that only repeat one entry, so that a batch shares the work on it."""
    if values.requires_grad:
        return values
    return values[tuple(slice(None if step else 1) for step in values.stride()[:batch_axes])]


@dataclass(frozen=True)
class BinPaths:
    """Paths in bins, as G groups of D paths that share a Doppler: what waveforms build from.

    Attributes:
        gain: [..., rx, tx, G, D].
        delay: d in delay bins, float64, [..., G, D].
        doppler: v in Doppler bins, float64, [..., G].

    Example:
        >>> import otfs_torch as ot
        >>> waveform = ot.waveforms.Zak(ot.Grid(16, 8, 15e3))
        >>> waveform.in_bins(ot.Paths([1.0], [0.0], [3750.0]), torch.complex64).doppler.item()
        2.0
    """

    gain: Tensor
    delay: Tensor
    doppler: Tensor

    @classmethod
    def of(
        cls, paths: Paths, delay_bin: float, doppler_bin: float, dtype: torch.dtype
    ) -> "BinPaths":
        """Convert `paths` to bins of these seconds and hertz, with gains of `dtype`."""
        batch_axes, groups = paths.delay.ndim - 1, (-1, paths.run)
        delay = _without_repeats(paths.delay, batch_axes).double() / delay_bin
        doppler = _without_repeats(paths.doppler, batch_axes).double() / doppler_bin
        return cls(
            gain_matrix(paths).to(dtype).unflatten(-1, groups),
            delay.unflatten(-1, groups),
            doppler[..., :: paths.run],
        )

    def mix(self, shapes: Tensor, weight: Tensor | None = None) -> Tensor:
        """Σ over each group of gain · weight · shape.

        `shapes` is [..., G, D, L], `weight` [..., G, D] and the result [..., rx, tx, G, L].
        """
        gain = self.gain
        if weight is not None:
            gain = gain * weight.to(gain.dtype)[..., None, None, :, :]
        if gain.shape[-1] == 1:
            return gain * shapes[..., None, None, :, 0, :]
        return torch.einsum("...rtgd,...gdl->...rtgl", gain, shapes.to(gain.dtype))
