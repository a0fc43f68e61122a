"""An approximate inverse of HᴴC⁻¹H + σ²I, from the channel's short-time frequency response."""

import math

import torch
from torch import Tensor

from otfs_torch.core.operators import Chain, Mix, Operator, Roll, Scale, Sum, in_frequency
from otfs_torch.core.tensors import energy
from otfs_torch.link.link import Link


def short_time_inverse(link: Link, channel: Operator, samples: Tensor, noise: Tensor) -> Operator:
    """Divides by |H(t, f)|² + σ² on two sets of sine-windowed blocks that overlap by half.

    `samples` [..., rx, Q] gives the batch's shape, and `noise` is σ² as [..., 1, 1].
    """
    (M, N), tx = link.grid.shape, link.tx_antennas
    position = torch.arange(M, device=samples.device)
    window = Scale(torch.sin(math.pi * (position + 0.5) / M).tile(N).to(samples))
    each_antenna = torch.eye(tx).to(samples).reshape(tx, *[1] * (samples.ndim - 2), tx, 1)
    terms = []
    for centre in (M // 4, M // 4 + M // 2):
        # The response to one impulse a block, cut into blocks, is the response at that time.
        to_blocks = Roll(M // 2 - centre)
        echoes = channel.apply(each_antenna * (position == centre).tile(N)).detach()
        echoes = to_blocks.apply(link.waveform._noise.whiten(echoes))
        response = torch.fft.fft(echoes.unflatten(-1, (N, M))).flatten(-2)
        inverse = _inverse_gram(response.movedim(0, -2), noise.detach())
        from_blocks = Roll(-to_blocks.shift)
        terms.append(Chain(to_blocks, window, in_frequency(M, Mix(inverse)), window, from_blocks))
    return Sum(terms)


def _inverse_gram(response: Tensor, noise: Tensor) -> Tensor:
    """(HᴴH + σ²I)⁻¹ [..., tx, tx, Q] of responses [..., rx, tx, Q]."""
    tx = response.shape[-2]
    if tx == 1:
        gain = energy(response.movedim(-3, -1))
        return (gain + noise).reciprocal().to(response.dtype)[..., None, :, :]
    per_bin = response.movedim(-1, -3)
    gram = per_bin.mH @ per_bin
    ridge = noise[..., None] + 1e-5 * energy(per_bin, 2)[..., None, None]
    return torch.linalg.inv_ex(gram + ridge * torch.eye(tx).to(gram)).inverse.movedim(-3, -1)
