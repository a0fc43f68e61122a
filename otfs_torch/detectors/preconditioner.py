"""An approximate inverse of HᴴC⁻¹H + σ²I, from the channel's short-time frequency response."""

import math

import torch
from torch import Tensor

from otfs_torch.core.operators import Chain, Mix, Operator, Roll, Scale, Sum, in_frequency
from otfs_torch.core.tensors import power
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
        echoes = to_blocks.apply(link.waveform.noise_model.whiten(echoes))
        response = torch.fft.fft(echoes.unflatten(-1, (N, M)))
        inverse = _inverse_gram(response.movedim(0, -3), noise.detach())
        from_blocks = Roll(-to_blocks.shift)
        terms.append(Chain([to_blocks, window, in_frequency(M, Mix(inverse)), window, from_blocks]))
    return Sum(terms)


def _inverse_gram(response: Tensor, noise: Tensor) -> Tensor:
    """(HᴴH + σ²I)⁻¹ [..., tx, tx, Q] of responses [..., rx, tx, N, M].

    HᴴH is first smoothed as the window blurs it. Left sharp, a null that the window cannot
    resolve doubles the solver's steps.
    """
    tx = response.shape[-3]
    if tx == 1:
        gram = power(response).sum(-4, keepdim=True)
    else:
        gram = (response.conj()[..., :, None, :, :] * response[..., None, :, :, :]).sum(-5)
    for axis, share in ((-1, 0.25), (-2, 0.04)):
        gram = (1 - 2 * share) * gram + share * (gram.roll(1, axis) + gram.roll(-1, axis))
    if tx == 1:
        return (gram.flatten(-2) + noise[..., None]).reciprocal().to(response.dtype)
    gram = gram.flatten(-2).movedim(-1, -3)
    ridge = noise[..., None] + 1e-5 * gram.abs().sum((-2, -1), keepdim=True)
    return torch.linalg.inv_ex(gram + ridge * torch.eye(tx).to(gram)).inverse.movedim(-3, -1)
