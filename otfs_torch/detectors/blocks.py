"""The LMMSE by dense algebra, where a channel falls into small blocks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.core.channel import Channel, respond
from otfs_torch.detectors.base import resolving_dtype
from otfs_torch.linalg.solvers import loaded_cholesky
from otfs_torch.link.link import Link

_IMPULSE_BINS = 2**20  # sent through the channel at once


@dataclass(frozen=True)
class Blocks:
    """A frame's bins, over all antennas, cut into blocks that do not interfere: its columns, or
    else the whole frame as one.

    Attributes:
        weighed: HᴴC⁻¹ on the data's bins, [..., blocks, symbols, received bins].
        gram: HᴴC⁻¹H, [..., blocks, symbols, symbols].
    """

    link: Link
    weighed: Tensor
    gram: Tensor

    @classmethod
    def of(cls, link: Link, estimate: Channel, like: Tensor) -> "Blocks":
        def build() -> Blocks:
            matrix, weighed = matrices(link, estimate, like)
            return cls(link, weighed, weighed @ matrix)

        return estimate.kept(("blocks", link, like.dtype), build)

    def solve(self, frames: Tensor, noise_var: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """For symbols of zero mean and the variances `prior`: their LMMSE values, and each one's
        mean square error over its prior. All are [..., antennas, M, N], and broadcast."""
        link = self.link
        deviation = cut(link, prior.sqrt() * prior.new_ones(link.tx_antennas, *link.grid.shape))
        normal = self.gram * (deviation[..., :, None] * deviation[..., None, :])
        noise = noise_var[..., None, None]
        normal = normal.expand(torch.broadcast_shapes(normal.shape, noise[..., None].shape))
        inverse = torch.cholesky_inverse(loaded_cholesky(normal, noise))
        # `einsum` folds frames that share a matrix into one product, where `@` would copy it.
        matched = deviation * torch.einsum("...sr,...r->...s", self.weighed, cut(link, frames))
        symbols = deviation * torch.einsum("...st,...t->...s", inverse, matched)
        return join(link, symbols), join(link, noise * inverse.diagonal(dim1=-2, dim2=-1).real)


def solve_densely(
    link: Link, estimate: Channel, frames: Tensor, noise_var: Tensor, prior: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`Blocks.solve`, by default for a prior of one, in a precision that resolves the noise."""
    prior = noise_var.new_ones(()) if prior is None else prior
    work = frames.to(resolving_dtype(frames, noise_var))
    real = work.dtype.to_real()
    symbols, error = Blocks.of(link, estimate, work).solve(work, noise_var.to(real), prior.to(real))
    return symbols.to(frames.dtype), error.to(noise_var.dtype)


def _columns(link: Link) -> int:
    return 1 if link.waveform.structure.has_separate_columns else link.grid.doppler_bins


def cut(link: Link, frames: Tensor) -> Tensor:
    """[..., antennas, M, N] as [..., blocks, bins]."""
    return frames.unflatten(-1, (-1, _columns(link))).movedim(-2, -4).flatten(-3)


def join(link: Link, blocks: Tensor) -> Tensor:
    """The inverse of `cut`."""
    return (
        blocks.unflatten(-1, (-1, link.grid.delay_bins, _columns(link))).movedim(-4, -2).flatten(-2)
    )


def matrices(link: Link, estimate: Channel, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's H on the data's bins, and HᴴC⁻¹, from one impulse in every block at once."""
    M, N = link.grid.shape
    count = link.tx_antennas * M * _columns(link)
    units = torch.eye(count).to(like)[:, None].expand(-1, N // _columns(link), -1)
    impulses = join(link, units) * link.data_mask.to(like.device)
    impulses = impulses.reshape(count, *[1] * len(estimate.batch_shape), -1, M, N)
    step = max(1, _IMPULSE_BINS // (estimate.batch_shape.numel() * impulses[0].numel()))
    echoes = torch.cat([respond(estimate, part) for part in impulses.split(step)])
    matrix = cut(link, echoes).movedim(0, -1).contiguous()
    if link.waveform.noise_model.is_white:
        return matrix, matrix.mH
    weighed = link.waveform.demodulate(
        link.waveform.noise_model.solve(link.waveform.modulate(echoes))
    )
    return matrix, cut(link, weighed).movedim(0, -2).conj()
