"""A channel on subcarriers as one tap a bin, and the energy that this leaves out."""

import torch
from torch import Tensor
from torch.fft import fftshift

from otfs_torch.core.channel import Channel
from otfs_torch.core.transforms import OwnBins
from otfs_torch.detectors.blocks import matrices
from otfs_torch.linalg.operators import Mix, Operator, Sum
from otfs_torch.linalg.tensors import energy
from otfs_torch.link.link import Link
from otfs_torch.waveforms.base import modulation_of
from otfs_torch.waveforms.ofdm import OFDM
from otfs_torch.waveforms.prefixed import SymbolFilters


def one_tap(link: Link, estimate: Channel, like: Tensor) -> tuple[Tensor, Tensor]:
    """The taps [..., rx, tx, M, N] of the data's bins, and the energy [...] off that diagonal."""
    mask, waveform = link.data_mask.to(like.device), link.waveform
    if isinstance(own := estimate.operator(like.dtype, OwnBins(link.grid.shape)), Mix):
        taps = own.weights.unflatten(-1, link.grid.shape) * mask
        return taps, like.real.new_zeros(())
    banks = _banks(estimate.operator(like.dtype, modulation_of(waveform)))
    found = (
        _of_filters(banks, mask)
        if banks and type(waveform) is OFDM
        else _of_blocks(link, estimate, like)
    )
    return found[0], (found[1] - energy(found[0], 4)).clamp_min(0)


def _banks(operator: Operator) -> list[SymbolFilters]:
    """Those that it is the sum of, or none."""
    if isinstance(operator, Sum):
        parts = list(map(_banks, operator.terms))
        return [bank for part in parts for bank in part] if all(parts) else []
    return [operator] if isinstance(operator, SymbolFilters) else []


def _of_filters(banks: list[SymbolFilters], mask: Tensor) -> tuple[Tensor, Tensor]:
    """Subcarrier m of symbol n arrives as itself times Σ_g S_g[m] · r_g[n, l] over its samples l.

    Its tap is the mean of that over l, and its energy the mean square.
    """
    batch = torch.broadcast_shapes(*(bank.ramps.shape[:-2] for bank in banks))
    ramps = torch.cat([bank.ramps.expand(*batch, -1, -1) for bank in banks], -2)
    ramps = ramps.unflatten(-1, (-1, len(mask))).transpose(-3, -2)[..., None, None, :, :, :]
    leading = torch.broadcast_shapes(*(bank.spectra.shape[:-2] for bank in banks))
    spectra = fftshift(torch.cat([x.spectra.expand(*leading, -1, -1) for x in banks], -2), -1)
    overlaps = ramps @ ramps.mH / len(mask)  # [..., N, G, G]
    shared = (spectra[..., None, :, :] * mask.T[:, None]) @ spectra.mH[..., None, :, :]
    taps = spectra.mT @ ramps.mean(-1).mT
    return taps * mask, (overlaps * shared).real.sum((-5, -4, -3, -2, -1))


def _of_blocks(link: Link, estimate: Channel, like: Tensor) -> tuple[Tensor, Tensor]:
    M = link.grid.delay_bins
    blocks = matrices(link, estimate, like)[0].unflatten(-1, (-1, M)).unflatten(-3, (-1, M))
    return blocks.diagonal(dim1=-3, dim2=-1).movedim(-4, -1), energy(blocks, 5)
