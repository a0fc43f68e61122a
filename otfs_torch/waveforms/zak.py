"""Zak-OTFS with sinc or Gaussian pulses."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.fft import fft, ifft, ifftshift

from otfs_torch.core.grid import Grid
from otfs_torch.core.paths import BinPaths, Paths
from otfs_torch.linalg.operators import (
    Chain,
    FilterBank,
    Operator,
    Repeat,
    Roll,
    Scale,
    Sum,
    Transposed,
)
from otfs_torch.linalg.routes import DelayLine
from otfs_torch.linalg.solvers import conjugate_gradients
from otfs_torch.linalg.tensors import phasor, ramp, sinc
from otfs_torch.runtime import checks
from otfs_torch.waveforms.base import Waveform
from otfs_torch.waveforms.noise import Noise
from otfs_torch.waveforms.path_structure import as_taps
from otfs_torch.waveforms.taps import TapWindow

_ALPHA = 1.584


class Zak(Waveform):
    """Zak-OTFS with a matched filter (Muppaneni, Yogesh and Chockalingam, (17) to (23)).

    One unit path at d delay bins and v Doppler bins gives

        r[t] = Σ_u g(t − u − d) · exp(jπv(t + u − d)/Q) · s[u].

    With `pulse="sinc"`, g(x) = b · sinc(bx) for b = 1 − |v|/Q, and t and u run over the Q samples
    from −⌊Q/2⌋. With `pulse="gaussian"`, g(x) = exp(−αx²/2 − π²v²/(2αQ²)) for α = 1.584; the
    periodic s and r are each weighted by w[t] = (2π/α)^¼ · exp(−π²t²/(αQ²)), r is folded modulo
    Q, and the noise is coloured.

    Example:
        >>> import otfs_torch as ot
        >>> waveform = Zak(ot.Grid(16, 8, 15e3), pulse="gaussian")
        >>> waveform(torch.ones(16, 8) + 0j, ot.Paths([1.0], [2e-6], [300.0])).shape
        torch.Size([16, 8])
    """

    is_stateless = True

    def __init__(self, grid: Grid, pulse: str = "sinc") -> None:
        super().__init__(grid)
        self.pulse = checks.choice("pulse", pulse, ("sinc", "gaussian"))
        self._pulse = _SincPulse(grid.size) if pulse == "sinc" else _GaussianPulse(grid.size)
        self.noise_model, self.first_sample = self._pulse.noise(), -(grid.size // 2)

    def operator(self, paths: BinPaths) -> Operator:
        M, Q = self.grid.delay_bins, self.grid.size
        pulse, dtype, d, v = self._pulse, paths.gain.dtype, paths.delay, paths.doppler
        if self.pulse == "sinc" and (taps := as_taps(paths)):
            return self._tap_by_tap(*taps)
        # exp(jπv(t + u − d)/Q) = exp(j2πvt/Q) · exp(−jπv(lag + d)/Q), for lag = t − u.
        blocks = pulse.fft_periods * self.grid.doppler_bins
        starts = M * ifftshift(torch.arange(blocks, device=d.device) - blocks // 2)
        lags = (starts[:, None] + torch.arange(M, device=d.device)).flatten()
        real = dtype.to_real()
        shapes = pulse.shape(lags - d.to(real)[..., None], v.to(real)[..., None, None])
        kernels = paths.mix(shapes, phasor(-v[..., None] * d / (2 * Q)))
        kernels = kernels * ramp(-v / (2 * Q), starts, M, dtype)[..., None, None, :, :]
        ramps = self.phase_ramp(v, dtype, -(pulse.periods * Q // 2), pulse.periods)
        window = pulse.window(ramps)
        return Chain(
            [window, FilterBank(fft(kernels), ramps, v * pulse.periods), Transposed(window)]
        )

    def _tap_by_tap(self, taps: BinPaths, v: Tensor) -> Operator:
        """The same map for taps of many rays with the Dopplers `v`, at two convolutions a tap.

        Write ℓ = t − u for the lag, x = ℓ − d, and σ for the sign of v. Splitting the sine in
        b · sinc(bx) into its two exponentials, with exp(jπℓ) = (−1)^ℓ, turns a ray's entry into

            k[ℓ] · (α · exp(j2πvu/Q) + β · exp(j2πvt/Q)),    k[ℓ] = (−1)^ℓ / (j2πx),
            α = σ · exp(−jπσd),    β = −σ · exp(jπσd) · exp(−j2πvd/Q).

        The filter k does not depend on v. So a tap's rays are summed into one ramp `before` it
        (the α terms) and one `after` it (the β terms). At the lag nearest to d the two would
        cancel, so there k is zero and the class's own formula gives the ramp `own`.
        """
        Q, d, dtype = self.grid.size, taps.delay, taps.gain.dtype
        first, nearest = -(Q // 2), d.round()
        lags = ifftshift(torch.arange(-Q, Q, device=d.device))
        x = (lags - d).masked_fill(lags == nearest, torch.inf).to(dtype.to_real())
        kernels = ((1 - 2 * (lags % 2)) / x / (2j * math.pi))[..., None, None, :, :]
        sign = torch.where(v < 0, -1, 1)
        weights = (
            sign * phasor(-sign * d / 2),
            -sign * phasor(sign * d / 2 - v * d / Q),
            self._pulse.shape(nearest - d, v) * phasor(-v * (nearest + d) / (2 * Q)),
        )
        stacked = torch.stack([w.expand(taps.gain[..., 0, 0, :, :].shape) for w in weights])
        before, after, own = self.mixed_ramps(taps, v, stacked, first)
        source = torch.arange(Q, device=d.device) - nearest
        own = own * ((source >= 0) & (source < Q))[..., None, None, :, :]
        terms = [
            Transposed(FilterBank(ifft(kernels, norm="forward"), before[..., 0, 0, :, :])),
            FilterBank(fft(kernels), after[..., 0, 0, :, :]),
            DelayLine(own[..., None, :], nearest[..., 0].long()),
        ]
        window = self._pulse.window(own)
        return Chain([window, Sum(terms), Transposed(window)])

    def echo_rows(self, point: tuple[int, int], rows: Tensor, paths: BinPaths) -> Tensor | None:
        """A point is N pulses, so a row's samples are a Toeplitz product of that size."""
        (M, N), Q, dtype = self.grid.shape, self.grid.size, paths.gain.dtype
        if self.pulse != "sinc":
            return None
        d, v = paths.delay, paths.doppler[..., None]
        # Each row's first sample in the pulse's time span, which is centred on zero.
        start, origin = ((row + Q // 2) % M - Q // 2 for row in (rows[:, None], point[0]))
        n = torch.arange(N, device=d.device)
        sent = phasor(point[1] * ((origin - point[0]) // M + n).double() / N + v * n / (2 * N))
        lags = start - origin + M * torch.arange(1 - N, N, device=d.device)
        whole = d.round()
        real = dtype.to_real()
        offsets = (lags - whole).to(real) - (d - whole).to(real)
        # The pulse that each lag meets.
        steps = n[:, None] - torch.arange(1 - N, N, device=d.device)
        spread = sent[..., 0, steps.clamp(0, N - 1)] * ((steps >= 0) & (steps < N))
        spread = fft((spread * phasor(v * n[:, None] / (2 * N)) / N).to(dtype).mT).contiguous()
        echo = self._pulse.shape(offsets, v.to(real)) @ torch.view_as_real(spread).flatten(-2)
        turns = v * (start + origin - d) / (2 * Q)
        periods = (start - rows[:, None]) // M
        shift = phasor(-(periods * n).double() / N).to(dtype)
        return torch.view_as_complex(echo.unflatten(-1, (N, 2))) * phasor(turns).to(dtype) * shift

    def own_taps(self, paths: Paths, window: TapWindow) -> Tensor:
        """The effective channel h_eff of (20) or (22), free of the aliases in a read-off."""
        Q, dtype = self.grid.size, paths.gain.dtype
        bins = self.in_bins(paths, dtype)
        d, v = bins.delay, bins.doppler[..., None, None]
        delays, dopplers = window.bins(d.device)
        along_delay = self._pulse.shape(delays.mT - d[..., None], v).to(dtype.to_real())
        rows = bins.mix(along_delay, phasor(-v[..., 0] * d / (2 * Q)))[..., 0, 0, :, :]
        along_doppler = self._pulse.shape(dopplers - v, delays.double()).to(dtype)
        taps = torch.einsum("...ga,...gab->...ab", rows, along_doppler)
        return taps * phasor((delays * dopplers).double() / (2 * Q)).to(dtype)

    def air_interface(self) -> tuple[Operator, bool]:
        if self._pulse.periods > 1:
            return super().air_interface()
        return Roll(self.grid.size // 2), False


@dataclass(frozen=True)
class _SincPulse:
    size: int
    periods = 1
    fft_periods = 2

    def shape(self, offset: Tensor, other_shift: Tensor) -> Tensor:
        """The pulse's ambiguity `offset` bins along one axis, when shifted along the other."""
        overlap = (1 - other_shift.abs() / self.size).clamp_min(0)
        return overlap * sinc(overlap * offset)

    def window(self, like: Tensor) -> Operator:
        """From the samples 0 … Q − 1 to the time span of the pulse, centred on zero."""
        return Roll(self.size // 2)

    def noise(self) -> Noise:
        return Noise(self.size)


class _GaussianPulse:
    def __init__(self, size: int) -> None:
        self.size = size
        # Three periods hold w² down to 1e-12; tiny frames need more to clear the pulse's width.
        self.periods = self.fft_periods = 3 + 32 // size
        length = self.periods * size
        time = torch.arange(length, dtype=torch.float64) - length // 2
        decay = torch.exp(-((math.pi * time / size) ** 2) / _ALPHA)
        self.weights = (2 * math.pi / _ALPHA) ** 0.25 * decay

    def shape(self, offset: Tensor, other_shift: Tensor) -> Tensor:
        exponent = _ALPHA * offset.square() + (math.pi * other_shift / self.size) ** 2 / _ALPHA
        # The cut at exp(−40) keeps subnormal numbers, which are slow, out of the FFTs.
        return torch.exp(-exponent.clamp_max(80) / 2)

    def window(self, like: Tensor) -> Operator:
        centre = Roll(len(self.weights) // 2)
        return Chain([Repeat(self.periods), centre, Scale(self.weights.to(like))])

    def noise(self) -> Noise:
        def spectrum(length: int) -> Tensor:
            frequency = torch.arange(length, dtype=torch.float64)[:, None] / length
            aliases = (math.pi * (frequency + torch.arange(-3, 3))).square()
            return math.sqrt(2 * math.pi / _ALPHA) * torch.exp(-2 * aliases / _ALPHA).sum(-1)

        envelope = self.window(self.weights).transpose(self.weights[None])[0]
        draws = len(self.weights)
        return _GaussianNoise(draws, self, spectrum(draws), envelope, spectrum(self.size))


@dataclass(frozen=True)
class _GaussianNoise(Noise):
    """The covariance (23): white noise filtered by the pulse, windowed and folded.

    It is very nearly a product of `envelope` in time and `folded_spectrum` in frequency.
    """

    pulse: _GaussianPulse
    spectrum: Tensor
    envelope: Tensor
    folded_spectrum: Tensor

    def colour(self, white: Tensor) -> Tensor:
        filtered = ifft(white * self.spectrum.sqrt().to(white), norm="ortho")
        return self.pulse.window(white).transpose(filtered)

    def whiten(self, samples: Tensor) -> Tensor:
        spectrum = fft(samples * self.envelope.rsqrt().to(samples))
        return ifft(spectrum * self.folded_spectrum.rsqrt().to(samples))

    def solve(self, samples: Tensor) -> Tensor:
        return conjugate_gradients(self, samples, samples.real.new_zeros(()), steps=50).values

    def apply(self, samples: Tensor) -> Tensor:
        window = self.pulse.window(samples)
        return window.transpose(ifft(fft(window.apply(samples)) * self.spectrum.to(samples)))

    def precondition(self, samples: Tensor) -> Tensor:
        flatten = self.envelope.rsqrt().to(samples)
        return flatten * ifft(
            fft(flatten * samples) * self.folded_spectrum.reciprocal().to(samples)
        )

    def of_frames(self, frames: Tensor) -> Self:
        return self
