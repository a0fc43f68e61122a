"""The LMMSE by dense algebra, where a channel falls into small blocks."""

from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.core.channel import Channel, respond
from otfs_torch.detectors.detection import Problem, resolving_dtype
from otfs_torch.linalg.solvers import loaded_cholesky
from otfs_torch.link.link import Link

_IMPULSE_BINS = 2**20  # sent through the channel at once


class _Inverse(NamedTuple):
    """Each block's A⁻¹ as a `matrix`, for the symbols' `deviation` and the `noise`'s variance."""

    matrix: Tensor
    deviation: Tensor
    noise: Tensor

    def is_of(self, deviation: Tensor, noise: Tensor) -> bool:
        return torch.equal(self.noise, noise) and torch.equal(self.deviation, deviation)


def solve_densely(problem: Problem, deviation: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The LMMSE symbols, and each one's mean square error over its prior variance.

    Both are [..., tx, M, N]. The symbols have zero mean and the standard `deviation`, which is by
    default one on the data bins and zero elsewhere. A block that interferes with no other is a
    column of the frame, over all antennas, or else the whole frame.
    """
    link, frames, noise_var = problem.link, problem.frames, problem.noise_var
    work = frames.to(resolving_dtype(frames, noise_var))

    def build() -> tuple[Tensor, Tensor]:
        matrix, weighed = matrices(link, problem.estimate, work)
        return weighed, weighed @ matrix

    weighed, gram = problem.estimate.kept(("blocks", link, work.dtype), build)
    deviation = (problem.mask if deviation is None else deviation).to(work.real)
    deviation = _cut(link, deviation * deviation.new_ones(link.tx_antennas, *link.grid.shape))
    noise = noise_var.to(work.real)[..., None, None]

    def invert() -> _Inverse:
        scaled = gram * (deviation[..., :, None] * deviation[..., None, :])
        return _Inverse(_inverted(scaled, noise), deviation, noise.clone())

    if torch.is_grad_enabled() or work.is_meta:
        inverse = invert().matrix
    else:  # the rounds of `Turbo` solve each system twice
        key = "inverse", link, work.dtype
        inverse = problem.estimate.kept(key, invert, lambda x: x.is_of(deviation, noise)).matrix
    # `einsum` folds frames that share a matrix into one product, where `@` would copy it.
    matched = deviation * torch.einsum("...sr,...r->...s", weighed, _cut(link, work))
    symbols, error = _solved(inverse, matched, noise)
    return _join(link, deviation * symbols).to(frames.dtype), _join(link, error).to(noise_var.dtype)


def solve_blocks(gram: Tensor, matched: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """A⁻¹ · `matched` and σ² diag(A⁻¹), both [..., S], for A = `gram` + σ²I and σ² [..., 1]."""
    return _solved(_inverted(gram, noise), matched, noise)


def _inverted(gram: Tensor, noise: Tensor) -> Tensor:
    gram = gram.expand(torch.broadcast_shapes(gram.shape, noise[..., None].shape))
    return torch.cholesky_inverse(loaded_cholesky(gram, noise))


def _solved(inverse: Tensor, matched: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    error = noise * inverse.diagonal(dim1=-2, dim2=-1).real
    return torch.einsum("...st,...t->...s", inverse, matched), error


def _columns(link: Link) -> int:
    return 1 if link.waveform.structure.has_separate_columns else link.grid.doppler_bins


def _cut(link: Link, frames: Tensor) -> Tensor:
    """[..., antennas, M, N] as [..., blocks, bins]."""
    return frames.unflatten(-1, (-1, _columns(link))).movedim(-2, -4).flatten(-3)


def _join(link: Link, blocks: Tensor) -> Tensor:
    """The inverse of `_cut`."""
    by_bin = blocks.unflatten(-1, (-1, link.grid.delay_bins, _columns(link)))
    return by_bin.movedim(-4, -2).flatten(-2)


def matrices(link: Link, estimate: Channel, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's H [..., blocks, bins, symbols] and HᴴC⁻¹, from an impulse in every block."""
    M, N = link.grid.shape
    count = link.tx_antennas * M * _columns(link)
    units = torch.eye(count).to(like)[:, None].expand(-1, N // _columns(link), -1)
    impulses = _join(link, units).reshape(count, *[1] * len(estimate.batch_shape), -1, M, N)
    step = max(1, _IMPULSE_BINS // (estimate.batch_shape.numel() * impulses[0].numel()))
    echoes = torch.cat([respond(estimate, part) for part in impulses.split(step)])
    matrix = _cut(link, echoes).movedim(0, -1).contiguous()
    waveform = link.waveform
    if waveform.noise_model.is_white:
        return matrix, matrix.mH
    weighed = waveform.demodulate(waveform.noise_model.solve(waveform.modulate(echoes)))
    return matrix, _cut(link, weighed).movedim(0, -2).conj()
