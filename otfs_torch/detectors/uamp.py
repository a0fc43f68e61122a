"""Unitary approximate message passing."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.arguments.checks import NotApplicableError
from otfs_torch.core.channel import Channel
from otfs_torch.core.paths import Paths
from otfs_torch.detectors.base import Detector, detect_with
from otfs_torch.detectors.detection import Detection, Problem
from otfs_torch.detectors.ep import cavity_after
from otfs_torch.detectors.lmmse import LMMSE, Gaussian, SoftCanceller, is_dense
from otfs_torch.linalg.operators import Operator
from otfs_torch.linalg.tensors import energy, power
from otfs_torch.link.link import Link
from otfs_torch.waveforms.base import modulation_of

_LARGEST_BLOCK = 2048  # samples over all antennas: one decomposition then takes seconds
_LEAST_GAIN = 1e-12  # of Σ λ τₛ, which is zero for a channel of zeros


class UAMP(Detector):
    """Unitary approximate message passing (Yuan, Liu, Yuan, Guo, Wang and Yuan, arXiv 2008.06688).

    The frame is y = H x + n, with K symbols x [..., tx, M, N] and white noise of the variance σ².
    The singular value decomposition H = U Λ Vᴴ turns it into r = Uᴴy = Φ x + Uᴴn, with Φ = Λ Vᴴ
    and the squared singular values λ. From s = 0 and the prior's mean x̂ and variance τₓ, each
    iteration takes these steps, in which products of vectors are elementwise:

        1. τₚ = τₓ λ,   p = Φ x̂ − τₚ s
        2. With `learns_noise`: σ² = mean(|r − ẑ|² + v), where v = τₚ σ² / (τₚ + σ²) and
           ẑ = p + (r − p) v / σ² are the posterior variance and mean of Φ x.
        3. τₛ = 1 / (τₚ + σ²),   s = τₛ (r − p)
        4. τ = K / Σ λ τₛ,   q = x̂ + τ Φᴴ s
        5. x̂ and τₓ become the constellation's posterior mean and its mean variance, given that
           q = x + an error of the variance τ. Bins without data are known to be zero.

    The last q is neither unbiased nor Gaussian unless the noise is weak, and a decoder does badly
    on its logits. So the result is what one round of `EP` makes of q and τ, which changes few
    decisions.

    Coloured noise is whitened first. With a prefix on every symbol, or with ideal pulses, H is one
    block for each of the N symbols in time, and each block is decomposed alone. On other waveforms
    the whole frame is decomposed at once. A block may have at most 2048 samples over all antennas.
    OFDM is refused, since its subcarriers fade too differently for one τ.

    Args:
        link: the link.
        iterations: how many.
        learns_noise: whether to estimate σ² by step 2, starting from the mean received power.

    Example:
        >>> import otfs_torch as ot
        >>> experiment = ot.benchmark.Experiment("otfs_detection", "grid.doppler_bins=8")
        >>> frames = experiment.simulator.draw(2)
        >>> seen, sent = frames.observe(30, 20), frames.bits.flatten(1)
        >>> linear, found = (x(frames.link)(frames.channel, seen) for x in (LMMSE, UAMP))
        >>> bool((found.bits != sent).sum() < (linear.bits != sent).sum())
        True
    """

    is_stateless = True
    takes_prior = True

    def __init__(self, link: Link, iterations: int = 15, learns_noise: bool = False) -> None:
        super().__init__(link)
        self.iterations = checks.whole("iterations", iterations)
        self.learns_noise = checks.flag("learns_noise", learns_noise)
        if link.waveform.structure.domain == "time_frequency":
            raise NotApplicableError(
                "UAMP gives all symbols one variance, but subcarriers fade each on its own. Use ep."
            )
        self.linear = LMMSE(link)
        self._block = _block_length(link)
        if (size := self._block * max(link.tx_antennas, link.rx_antennas)) > _LARGEST_BLOCK:
            raise NotApplicableError(
                f"UAMP would decompose a matrix of {size} rows for each frame, and takes at most "
                f"{_LARGEST_BLOCK}. Use waveform=prefixed, a smaller grid, or ep."
            )

    def _detect_problem(self, problem: Problem) -> Detection:
        noisy, noise_var = self._iterated(problem)
        problem = replace(problem, noise_var=noise_var)
        linear = SoftCanceller(problem, partial(detect_with, self.linear), is_dense(problem.link))
        return problem.unbiased(*cavity_after(linear, noisy))

    def _iterated(self, problem: Problem) -> tuple[Gaussian, Tensor]:
        """q and τ after the last iteration, and σ² [...]."""
        link, frames, prior = problem.link, problem.frames, problem.prior_by_bin
        qam, mask, symbols = link.constellation, problem.mask, link.tx_antennas * link.grid.size
        build = partial(_Decomposed.of, link, problem.estimate, self._block, frames)
        channel = problem.estimate.kept(("singular values", link, frames.dtype), build)
        gains, received = channel.singular.square(), channel.rotated(frames)  # λ and r
        noise = problem.noise_var[..., None, None]
        if self.learns_noise:
            noise = noise.maximum(power(received).mean((-2, -1), keepdim=True))
        mean = frames.new_zeros(*frames.shape[:-3], link.tx_antennas, *link.grid.shape)
        mean, variance = (mean, torch.ones_like(mean.real)) if prior is None else qam.moments(prior)
        scaled_residual = torch.zeros_like(received)  # s
        for _ in range(self.iterations):
            predicted_var = gains * (variance * mask).mean((-3, -2, -1))[..., None, None]  # step 1
            residual = received - (channel.apply(mean * mask) - predicted_var * scaled_residual)
            if self.learns_noise:  # step 2
                noise = _noise_variance(residual, predicted_var, noise)
            precision = (predicted_var + noise).reciprocal()  # step 3
            scaled_residual = precision * residual
            total = (gains * precision).sum((-2, -1))[..., None, None, None]  # step 4
            error_var = symbols / total.clamp_min(_LEAST_GAIN)
            noisy = mean * mask + error_var * channel.adjoint(scaled_residual)
            mean, variance = qam.posterior(noisy, error_var, prior)  # step 5
        return Gaussian(noisy, error_var), noise[..., 0, 0]


def _noise_variance(residual: Tensor, predicted_var: Tensor, noise: Tensor) -> Tensor:
    """Step 2 of `UAMP`, from r − p, τₚ and the latest σ²."""
    share = noise / (predicted_var + noise)  # r − ẑ is this times r − p, and v this times τₚ
    found = (power(share * residual) + share * predicted_var).mean((-2, -1), keepdim=True)
    return found.clamp_min(torch.finfo(found.dtype).tiny ** 0.5)


class _Decomposed(NamedTuple):
    """A whitened channel as U Λ Vᴴ, for each of its blocks of time samples.

    Attributes:
        left, singular, right: U [..., blocks, rx · L, R], Λ [..., blocks, R] and
            Vᴴ [..., blocks, R, tx · L], for blocks of L samples and their rank R.
    """

    link: Link
    left: Tensor
    singular: Tensor
    right: Tensor

    @classmethod
    def of(cls, link: Link, estimate: Channel, length: int, like: Tensor) -> "_Decomposed":
        """From one impulse in every block at a time, since the blocks' echoes do not meet."""
        tx, blocks = link.tx_antennas, link.grid.size // length
        impulses = torch.eye(tx * length).to(like).unflatten(-1, (tx, length)).tile(blocks)
        impulses = impulses.reshape(tx * length, *[1] * len(estimate.batch_shape), tx, -1)
        channel = _on_samples(link, estimate, like.dtype)
        echoes = torch.cat([channel.apply(part) for part in impulses.split(16)])
        matrices = _cut(link.waveform.noise_model.whiten(echoes), blocks).movedim(0, -1)
        return cls(link, *torch.linalg.svd(matrices, full_matrices=False))

    def rotated(self, frames: Tensor) -> Tensor:
        """Uᴴ y [..., blocks, R] of received `frames` [..., rx, M, N], once they are whitened."""
        waveform = self.link.waveform
        samples = waveform.noise_model.whiten(waveform.modulate(frames))
        return _times(self.left.mH, _cut(samples, self.left.shape[-3]))

    def apply(self, symbols: Tensor) -> Tensor:
        """Φ x [..., blocks, R] of `symbols` [..., tx, M, N]."""
        samples = _cut(self.link.waveform.modulate(symbols), self.right.shape[-3])
        return self.singular * _times(self.right, samples)

    def adjoint(self, values: Tensor) -> Tensor:
        """Φᴴ s [..., tx, M, N] of `values` [..., blocks, R]."""
        blocks = _times(self.right.mT, self.singular * values.conj()).conj()
        by_antenna = blocks.unflatten(-1, (self.link.tx_antennas, -1)).transpose(-3, -2)
        return self.link.waveform.demodulate(by_antenna.flatten(-2))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.einsum("...rc,...c->...r", matrices, vectors)


def _cut(samples: Tensor, blocks: int) -> Tensor:
    """[..., antennas, Q] as [..., blocks, antennas · L]."""
    return samples.unflatten(-1, (blocks, -1)).transpose(-3, -2).flatten(-2)


def _on_samples(link: Link, channel: Channel, dtype: torch.dtype) -> Operator:
    return channel.operator(dtype, modulation_of(link.waveform))


@torch.no_grad()
def _block_length(link: Link) -> int:
    """M if no path carries a sample out of its symbol of M samples in time, and else all M · N."""
    grid, waveform = link.grid, link.waveform
    # An estimate may have paths on either side of the spread, and between the bins.
    delays = torch.tensor([-grid.delay_resolution / 2, link.max_delay])
    paths = Paths(torch.ones(2), delays, torch.full((2,), waveform.doppler_resolution / 3))
    first_symbol = (torch.arange(grid.size) < grid.delay_bins).to(torch.complex64)[None]
    echo = _on_samples(link, waveform.channel(paths), first_symbol.dtype).apply(first_symbol)
    leaked = energy(waveform.noise_model.whiten(echo)[..., grid.delay_bins :], 2)
    return grid.delay_bins if leaked < 1e-10 * energy(echo, 2) else grid.size
