"""Solves the LMMSE's normal equations by preconditioned conjugate gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from otfs_torch.core.channel import Channel
from otfs_torch.detectors.detection import Problem, noise_share, resolving_dtype
from otfs_torch.linalg.operators import (
    Chain,
    Mix,
    Operator,
    Roll,
    Scale,
    Sum,
    adjoint,
    in_frequency,
    of_frames,
)
from otfs_torch.linalg.routes import as_band_matrix
from otfs_torch.linalg.solvers import conjugate_gradients
from otfs_torch.linalg.tensors import all_true, any_true, power, unit_probe
from otfs_torch.link.link import Link
from otfs_torch.runtime.accuracy import warn_inaccurate
from otfs_torch.waveforms.base import Waveform, modulation_of

# Of the received power: the least noise in which the error of `as_band_matrix` is still lost.
_LEAST_NOISE = 5e-5
# Of the received power: the noise below which the nulls matter, with one stream and with several.
_NULLS_SHOW_BELOW = 2e-3, 0.2
_SURELY = 0.5  # of a bound that is itself measured with noise
_AMPLE_STEPS = 300  # fewer are a choice to stop early
_SHOWS = 0.3  # of the standard error: what the solver leaves then costs 0.4 dB


def cheapest_operator(link: Link, estimate: Channel, frames: Tensor, noise_var: Tensor) -> Operator:
    """The estimate on the link's samples, as a band matrix if the noise in `frames` hides that."""
    dtype, modulation = resolving_dtype(frames, noise_var), modulation_of(link.waveform)
    channel = estimate.operator(dtype, modulation)
    if dtype == torch.complex64 and all_true(noise_share(frames, noise_var) > _LEAST_NOISE):
        return estimate.kept((modulation, "band matrix"), partial(as_band_matrix, channel))
    return channel


@dataclass(frozen=True)
class NormalEquations:
    """A = D HᴴC⁻¹H D + σ²I on time samples.

    Attributes:
        channel: H.
        inverse: roughly A⁻¹, as a preconditioner.
        mask: D [M, N], or None if every bin carries data.
        noise: σ² as [..., 1, 1].
    """

    waveform: Waveform
    channel: Operator
    inverse: Operator
    mask: Tensor | None
    noise: Tensor

    def _masked(self, samples: Tensor) -> Tensor:
        if self.mask is None:
            return samples
        return self.waveform.modulate(self.waveform.demodulate(samples) * self.mask)

    def matched(self, received: Tensor) -> Tensor:
        """D HᴴC⁻¹ · received."""
        return self._masked(adjoint(self.channel, self.waveform.noise_model.solve(received)))

    def apply(self, samples: Tensor) -> Tensor:
        return torch.addcmul(self.matched(self.channel.apply(samples)), self.noise, samples)

    def precondition(self, samples: Tensor) -> Tensor:
        return self._masked(self.inverse.apply(samples))

    def of_frames(self, frames: Tensor) -> "NormalEquations":
        channel = of_frames(self.channel, frames, len(self.noise))
        inverse = of_frames(self.inverse, frames, len(self.noise))
        return replace(self, channel=channel, inverse=inverse, noise=self.noise[frames])


class Solver:
    """Solves a problem's `NormalEquations` to the `tolerance` of `LMMSE`, in at most `steps`.

    Attributes:
        system: those equations.
        rough_error: roughly the symbols' mean square error [..., tx, 1, 1], at no cost.
    """

    def __init__(self, problem: Problem, tolerance: float | None, steps: int) -> None:
        link, estimate, frames = problem.link, problem.estimate, problem.frames
        dtype = resolving_dtype(frames, problem.noise_var)
        channel = cheapest_operator(link, estimate, frames, problem.noise_var)
        like = frames[..., 0].to(dtype)
        noise = problem.noise_var.to(dtype.to_real())[..., None, None]
        spectrum = estimate.kept(
            (link, dtype, like.ndim), partial(ShortTimeSpectrum.of, link, channel, like)
        )
        self._problem, self._mask, self._steps = problem, problem.mask.to(like), steps
        mask = None if problem.layout.data_mask.all() else self._mask
        inverse = spectrum.inverse(noise, like)
        self.system = NormalEquations(link.waveform, channel, inverse, mask, noise.to(dtype))
        self.rough_error = spectrum.mean_square_error(noise)

        if tolerance is None:
            tolerance = 1e-9 if frames.dtype == torch.complex128 else 0.03
        # The solver gauges its error by the preconditioner, which blurs the channel's nulls.
        nulls = _NULLS_SHOW_BELOW[1] if link.tx_antennas > 1 else _NULLS_SHOW_BELOW[0]
        caution = (noise_share(frames, problem.noise_var) / nulls).clamp_max(1)[..., None, None]
        self._tolerance = tolerance
        self._allowed = tolerance**2 * link.tx_antennas * len(problem.layout.data_bins) * caution
        # Dividing by a small gain 1 − e magnifies what the solver leaves, so it must leave less.
        self._gain = (2 * (1 - self.rough_error.mean(-3))).clamp(1e-6, 1)

    def _solve(self, target: Tensor, goal: Tensor, exact: Callable[[], Tensor] | None) -> Tensor:
        """A⁻¹ · `target` as frames, for a squared error of `goal` a symbol at tolerance one."""
        system, tolerance = self.system, self._tolerance
        found = conjugate_gradients(system, target, self._allowed * goal.detach(), self._steps)
        solution = system.waveform.demodulate(found.values).to(self._problem.frames.dtype)
        is_missed = found.shortfall * tolerance**2 > max(tolerance, _SHOWS) ** 2
        if self._steps < _AMPLE_STEPS or not any_true(is_missed):
            return solution
        if exact is not None:
            return exact().where(is_missed[..., None], solution)
        warn_inaccurate(f"lmmse did not converge in {self._steps} steps")
        return solution

    def symbols(self, exact: Callable[[], Tensor] | None = None) -> Tensor:
        """x̂ = A⁻¹ D HᴴC⁻¹ y, [..., tx, M, N]. Frames that do not converge get the `exact` one."""
        system = self.system
        target = system.matched(system.waveform.modulate(self._problem.frames.to(self._mask)))
        return self._solve(target, system.noise.real * self._gain, exact)

    def probed_error(self) -> Tensor:
        """e = σ² diag(A⁻¹) of each delay row, [..., tx, M, 1].

        For a probe p of unit modulus and random phases, p* ∘ σ²A⁻¹p has the mean e.
        """
        link, mask, noise = self._problem.link, self._mask, self.system.noise.real
        probe = unit_probe((link.tx_antennas, *link.grid.shape), mask) * mask
        goal = self.rough_error.mean(-3).minimum(noise) * self._gain.square()
        target = noise.sqrt() * link.waveform.modulate(probe)
        image = noise.sqrt()[..., None] * self._solve(target, goal, None)
        error = _shrunk_row_means((probe.conj() * image).real, mask.real)
        # With a few deep nulls that can even be negative, but E ≥ E² for a matrix E ≤ I.
        least = _shrunk_row_means(power(image), mask.real)
        return error.maximum(least * _SURELY).to(self._problem.noise_var)


def _shrunk_row_means(values: Tensor, mask: Tensor) -> Tensor:
    """Each row's mean over the mask, shrunk to the frame's mean unless rows differ beyond noise."""
    counts, frame = mask.sum(-1, keepdim=True), (-2, -1)
    used, total = (counts > 0).sum(), mask.sum()
    mean = (values * mask).sum(frame, keepdim=True) / total
    rows = (values * mask).sum(-1, keepdim=True) / counts.clamp_min(1)
    within = ((values - rows).square() * mask).sum(frame, keepdim=True)
    between = (counts * (rows - mean).square()).sum(frame, keepdim=True)
    by_chance = within / (total - used).clamp_min(1) * used / (between + 1e-30)
    # Twice the share that noise explains on average, so that chance alone seldom splits rows.
    split = (1 - 2 * by_chance.detach()).clamp_min(0)
    split = split.where(total > used, 0)  # rows of one bin do not show what is noise
    # Neither a row's error nor its gain is known to be smaller than the scatter of its mean.
    scatter = ((values - rows).square() * mask).sum(-1, keepdim=True).detach().sqrt()
    scatter = (split * scatter / counts.clamp_min(1)).clamp_max(0.3)
    return (mean + split * (rows - mean)).clamp(scatter, 1 - scatter)


@dataclass(frozen=True)
class ShortTimeSpectrum:
    """HᴴC⁻¹H in each time-frequency bin, on two sets of blocks that overlap by half.

    Attributes:
        grams: for each set, [..., tx, tx, Q].
    """

    block: int
    grams: list[Tensor]

    @classmethod
    def of(cls, link: Link, channel: Operator, samples: Tensor) -> "ShortTimeSpectrum":
        """`samples` [..., rx, Q] gives the dtype and the number of batch axes."""
        M, tx = _block_length(link), link.tx_antennas
        N = link.grid.size // M
        position = torch.arange(M, device=samples.device)
        each_antenna = torch.eye(tx).to(samples).reshape(tx, *[1] * (samples.ndim - 2), tx, 1)
        grams = []
        for centre in _centres(M):
            # The response to one impulse a block, cut into blocks, is the response at that time.
            echoes = channel.apply(each_antenna * (position == centre).tile(N)).detach()
            echoes = link.waveform.noise_model.whiten(echoes).roll(M // 2 - centre, -1)
            grams.append(_gram(torch.fft.fft(echoes.unflatten(-1, (N, M))).movedim(0, -3)))
        return cls(M, grams)

    @cached_property
    def _blurred(self) -> list[Tensor]:
        return [_smoothed(gram, self.block) for gram in self.grams]

    def inverse(self, noise: Tensor, like: Tensor) -> Operator:
        """Divides by HᴴC⁻¹H + σ² on sine-windowed blocks, for `noise` σ² as [..., 1, 1]."""
        M, size = self.block, self.grams[0].shape[-1]
        position = torch.arange(size, device=like.device) % M
        sine = torch.sin(math.pi * (position + 0.5) / M)
        shifts = [M // 2 - centre for centre in _centres(M)]
        # The two windows' squares must sum to one, which sines do only in blocks of an even size.
        total = sine.roll(-shifts[0]).square() + sine.roll(-shifts[1]).square()
        terms = []
        for shift, gram in zip(shifts, self._blurred, strict=True):
            window = Scale((sine * total.roll(shift).rsqrt()).to(like))
            divide = in_frequency(M, Mix(_inverse(gram, noise.detach()).to(like)))
            terms.append(Chain([Roll(shift), window, divide, window, Roll(-shift)]))
        return Sum(terms)

    def mean_square_error(self, noise: Tensor) -> Tensor:
        """Roughly the error of the LMMSE symbols [..., tx, 1, 1], on a frame full of data."""
        inverse = _inverse(self.grams[0], noise).diagonal(dim1=-3, dim2=-2).real
        return (noise * inverse.mean(-2)[..., None])[..., None].detach()


def _block_length(link: Link) -> int:
    """The samples in a block: M, unless the spread outgrows the grid, as chirps allow.

    It is then the frame's divisor that is as far above the delays as below the Dopplers' period.
    """
    spread, size = link.spread, link.grid.size
    if spread.room == link.grid.shape:
        return link.grid.delay_bins
    best = math.sqrt(size * len(spread.cover.delays) / len(spread.cover.dopplers))
    divisors = (length for length in range(1, size + 1) if size % length == 0)
    return min(divisors, key=lambda length: abs(math.log(length / best)))


def _centres(block: int) -> tuple[int, int]:
    return block // 4, block // 4 + block // 2


def _gram(response: Tensor) -> Tensor:
    """HᴴH [..., tx, tx, Q] of responses [..., rx, tx, N, M]."""
    if response.shape[-3] == 1:
        return power(response).sum(-4, keepdim=True).flatten(-2)
    return (response.conj()[..., :, None, :, :] * response[..., None, :, :, :]).sum(-5).flatten(-2)


def _smoothed(gram: Tensor, block: int) -> Tensor:
    """`gram` as the window blurs it. A null that the window cannot resolve doubles the steps."""
    gram = gram.unflatten(-1, (-1, block))
    for axis, share in ((-1, 0.25), (-2, 0.04)):
        neighbours = gram.roll(1, axis) + gram.roll(-1, axis)
        gram = torch.add((1 - 2 * share) * gram, neighbours, alpha=share)
    return gram.flatten(-2)


def _inverse(gram: Tensor, noise: Tensor) -> Tensor:
    tx = gram.shape[-2]
    if tx == 1:
        return (gram + noise[..., None]).reciprocal()
    gram = gram.movedim(-1, -3)
    ridge = noise[..., None] + 1e-5 * gram.abs().sum((-2, -1), keepdim=True)
    return torch.linalg.inv_ex(gram + ridge * torch.eye(tx).to(gram)).inverse.movedim(-3, -1)
