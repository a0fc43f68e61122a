"""The linear MMSE detector, by preconditioned conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from otfs_torch.core import checks
from otfs_torch.core.channel import Channel
from otfs_torch.core.operators import Operator, adjoint, of_frames
from otfs_torch.core.routes import for_many_uses
from otfs_torch.core.solvers import conjugate_gradients
from otfs_torch.core.tensors import all_true, unit_probe
from otfs_torch.core.transforms import dzt, idzt
from otfs_torch.detectors.base import Detection, Detector, linear_calibration
from otfs_torch.detectors.blocks import Blocks
from otfs_torch.detectors.preconditioner import ShortTimeSpectrum
from otfs_torch.link.link import Link

_LEAST_NOISE = 1e-4  # at which the error of `for_many_uses` is still lost in the noise
_EXACT_UP_TO = 256  # symbols a frame for which each symbol's own gain is solved for


def is_small(link: Link) -> bool:
    """Whether a frame has so few symbols that each can be treated on its own."""
    return link.tx_antennas * link.grid.size <= _EXACT_UP_TO


@dataclass(frozen=True)
class _NormalEquations:
    """D HᴴC⁻¹H D + σ²I on time samples, with `noise` σ² as [..., 1, 1]."""

    link: Link
    channel: Operator
    inverse: Operator
    mask: Tensor
    noise: Tensor

    def _masked(self, samples: Tensor) -> Tensor:
        if not self.link.layout.shares_frame:
            return samples
        return idzt(dzt(samples, self.link.grid.delay_bins) * self.mask)

    def matched(self, received: Tensor) -> Tensor:
        """D HᴴC⁻¹ · received."""
        return self._masked(adjoint(self.channel, self.link.waveform.noise_model.solve(received)))

    def apply(self, samples: Tensor) -> Tensor:
        return torch.addcmul(self.matched(self.channel.apply(samples)), self.noise, samples)

    def precondition(self, samples: Tensor) -> Tensor:
        return self._masked(self.inverse.apply(samples))

    def of_frames(self, frames: Tensor) -> "_NormalEquations":
        channel, inverse = (
            of_frames(x, frames, len(self.noise)) for x in (self.channel, self.inverse)
        )
        return _NormalEquations(self.link, channel, inverse, self.mask, self.noise[frames])


class LMMSE(Detector):
    """x̂ = (D HᴴC⁻¹H D + σ²I)⁻¹ D HᴴC⁻¹ (y − H · pilot), for all transmit antennas jointly.

    D is the data mask and σ²C the noise covariance. Each symbol is then divided by its gain. That
    gain is exact in frames of up to 256 symbols; in larger ones it is measured with one probe,
    for each delay row. OFDM's symbols do not interfere, so there all is exact, symbol by symbol.

    Args:
        link: the link.
        tolerance: the error that the solver may leave, as a fraction of the estimate's own
            standard error. By default 0.03 in complex64 and 1e-9 in complex128.
        iterations: the most solver steps.
    """

    def __init__(self, link: Link, tolerance: float | None = None, iterations: int = 300) -> None:
        super().__init__(link)
        self.tolerance = None if tolerance is None else checks.number("tolerance", tolerance, 0)
        self.iterations = checks.whole("iterations", iterations)

    def detect(self, estimate: Channel, frames: Tensor, noise_var: Tensor) -> Detection:
        link, M = self.link, self.link.grid.delay_bins
        if link.waveform.in_time_frequency:
            ones = torch.ones((), dtype=noise_var.dtype, device=frames.device)
            scaled, error = Blocks.of(link, estimate, frames).solve(frames, noise_var, ones)
            return Detection(link, scaled, lambda: linear_calibration(error))
        channel, samples = estimate.operator(frames.dtype), idzt(frames)
        noise = noise_var[..., None, None]
        is_fast = frames.dtype == torch.complex64 and all_true(noise > _LEAST_NOISE)
        if is_fast:
            channel = estimate.kept("for many uses", partial(for_many_uses, channel))
        spectrum = estimate.kept(
            (link, samples.dtype, samples.ndim),
            lambda: ShortTimeSpectrum.of(link, channel, samples),
        )
        inverse = spectrum.inverse(noise, samples)
        mask = link.data_mask.to(frames)
        system = _NormalEquations(link, channel, inverse, mask, noise.to(frames.dtype))
        tolerance = self.tolerance
        if tolerance is None:
            tolerance = 1e-9 if frames.dtype == torch.complex128 else 0.03
        goal = tolerance**2 * noise.detach() * link.tx_antennas * len(link.layout.data_bins)

        def solve(target: Tensor) -> Tensor:
            return dzt(conjugate_gradients(system, target, goal, self.iterations), M)

        def guess() -> tuple[Tensor, Tensor]:
            return linear_calibration(spectrum.mean_square_error(noise))

        # Coloured noise makes the delay rows differ, and a small frame is too little to fit on.
        is_even = link.waveform.noise_model.is_white and not is_small(link)
        return Detection(
            link,
            solve(system.matched(samples)),
            lambda: linear_calibration(self._mean_square_error(solve, noise.sqrt(), mask)),
            guess if is_even else None,
        )

    def _mean_square_error(
        self, solve: Callable[[Tensor], Tensor], deviation: Tensor, mask: Tensor
    ) -> Tensor:
        """The diagonal of σ² (D HᴴC⁻¹H D + σ²I)⁻¹, as [..., tx, M, N] or [..., tx, M, 1]."""
        shape = (self.link.tx_antennas, *self.link.grid.shape)
        symbols = self.link.tx_antennas * self.link.grid.size

        def probed(probe: Tensor) -> Tensor:
            solution = solve(deviation * idzt(probe * mask))
            return deviation[..., None] * (probe.conj() * solution).real

        if is_small(self.link):
            units = torch.eye(symbols).to(mask)
            return probed(units.reshape(symbols, *[1] * (deviation.ndim - 2), *shape)).sum(0)
        return _shrunk_row_means(probed(unit_probe(shape, mask)), mask.real)


def _shrunk_row_means(values: Tensor, mask: Tensor) -> Tensor:
    """Each row's mean over the mask, pulled to the frame's mean unless rows differ beyond noise."""
    counts, frame = mask.sum(-1, keepdim=True), (-2, -1)
    used, total = (counts > 0).sum(), mask.sum()
    mean = (values * mask).sum(frame, keepdim=True) / total
    rows = (values * mask).sum(-1, keepdim=True) / counts.clamp_min(1)
    within = ((values - rows).square() * mask).sum(frame, keepdim=True)
    between = (counts * (rows - mean).square()).sum(frame, keepdim=True)
    noise_share = within / (total - used).clamp_min(1) * used / (between + 1e-30)
    # Twice the share that noise explains on average, so that chance alone seldom splits rows.
    return mean + (1 - 2 * noise_share.detach()).clamp_min(0) * (rows - mean)
