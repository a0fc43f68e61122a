"""The linear model of a basis expansion, h[t, l] = Σₖ c[l, k] · basis[t, k]."""

from dataclasses import dataclass, field
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from otfs_torch.core.channel import Channel
from otfs_torch.core.paths import Paths
from otfs_torch.core.responses import as_tones, seconds
from otfs_torch.linalg.tensors import complex_dtype, energy, phasor, without_autocast
from otfs_torch.linalg.tones import tones_at
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received
from otfs_torch.sensing.linear import LinearModel, check_delays, check_one_a_column
from otfs_torch.sensing.measure import measure
from otfs_torch.sensing.reading import NOMINAL_NOISE

_RIDGE = 1e-7  # so that the tones' gains stay small enough for single precision
_MISFIT = 1e-6  # the share of a basis function's energy that its tones may miss
_WIDENINGS = 0, 1, 2, 4, 8  # Doppler bins beyond the spread, for a basis that is faster than it
_NEARLY_WHOLE = 1e-3  # of a delay bin


@dataclass(frozen=True, eq=False)
class BasisModel:
    """y = matrix · coefficients + white noise, for a filter that a basis expands in time.

    The coefficient of basis function k on the delay l has the index l · K + k. With antennas, y is
    [..., rx, R] and the coefficients are [..., rx, tx · L · K], with the transmit antenna first.

    Attributes:
        matrix: [R, tx · L · K]. A column has about the mean power of its basis function.
        y: [..., R].
        noise_var: [...], the variance of one entry of y.
        delays: [L], in seconds.
    """

    matrix: Tensor
    y: Tensor
    noise_var: Tensor
    delays: Tensor
    _of_paths: LinearModel = field(repr=False)
    _gains: Tensor = field(repr=False)  # [tones, L, K], those of the paths for each coefficient

    def channel(self, coefficients: Complex[Tensor, "... columns"]) -> Channel:
        """The channel of these coefficients. It is made of paths."""
        check_one_a_column("coefficients", coefficients, self._of_paths.link, self.matrix)
        by_delay = coefficients.unflatten(-1, (-1, *self._gains.shape[1:]))
        by_delay = by_delay.to(complex_dtype(by_delay.dtype))
        gains = torch.einsum("...tlk,vlk->...tvl", by_delay, self._gains.to(by_delay))
        return self._of_paths.channel(gains.flatten(-3))


def _in_tones(link: Link, basis: Tensor) -> tuple[Tensor, Tensor]:
    """The amplitudes [tones, K] and the Dopplers of the fewest tones that make up `basis`."""
    times, step = link.waveform.sample_times, link.waveform.doppler_resolution
    low, high = link.spread.min_doppler, link.spread.max_doppler
    for spare in _WIDENINGS:
        if high - low + 2 * spare >= len(times.unique()) - 1:
            break
        amplitudes, doppler = as_tones(
            basis, times, (high + spare) * step, (low - spare) * step, _RIDGE
        )
        missed = basis - tones_at(times.to(basis.device), doppler) @ amplitudes
        if (energy(missed.mT) <= _MISFIT * energy(basis.mT)).all():
            return amplitudes, doppler
    raise ValueError(
        f"basis changes far faster than the link's Dopplers of {low * step:.4g} to "
        f"{high * step:.4g} Hz, as a step does, or a polynomial of a high degree at the frame's "
        "ends. Leave such functions out. Also check that row t holds the functions' values at "
        "link.waveform.sample_times[t], since those times do not rise on every waveform."
    )


@without_autocast
def basis_model(link: Link, seen: Observation, basis: Any, delays: Any = None) -> BasisModel:
    """The received pilot of `seen` as a linear function of a basis expansion's coefficients.

    The channel is the filter y(t) = Σₗ h[t, l] · s(t − delays[l]), and on each delay it is
    h[t, l] = Σₖ c[l, k] · basis[t, k]. Noise and leaked data are treated as in `linear_model`.

    Args:
        link: the link.
        seen: the observation.
        basis: [Q, K], the values of K smooth functions at `link.waveform.sample_times`. The matrix
            is differentiable in them.
        delays: [L], in seconds. By default the whole samples that cover the link's spread. They
            may reach beyond it, also below zero.

    Example:
        Polynomials of time up to the third degree, on the four whole delays of this link:

        >>> import otfs_torch as ot
        >>> experiment = ot.benchmark.Experiment("zak_hybrid")
        >>> link, seen = experiment.link, experiment.simulator.draw(2).observe(20, 15)
        >>> time = link.waveform.sample_times * link.waveform.doppler_resolution
        >>> ot.sensing.basis_model(link, seen, time[:, None] ** torch.arange(4)).matrix.shape[-1]
        16
    """
    basis, device = torch.as_tensor(basis), seen.pilot.device
    if basis.ndim != 2 or len(basis) != link.grid.size or not basis.numel():
        raise ValueError(
            f"basis {list(basis.shape)} must be [{link.grid.size}, K], with a row for each of "
            "link.waveform.sample_times."
        )
    if delays is None:
        delays = [bins * link.grid.delay_resolution for bins in link.spread.cover.delays]
    delays = seconds("delays", delays, device).detach().flatten()
    check_delays(link, delays)
    amplitudes, doppler = (x.to(device) for x in _in_tones(link, basis.to(torch.complex128)))
    # A path turns with t − delay, and a basis function with t.
    gains = phasor(doppler[:, None] * delays)[..., None] * amplitudes[:, None]
    delay, doppler = delays.tile(len(doppler)), doppler.repeat_interleave(len(delays))
    measurement = measure(link, seen, NOMINAL_NOISE)
    atoms, values = measurement.with_atoms(
        delay[None] / link.grid.delay_resolution, doppler[None] / link.waveform.doppler_resolution
    )
    by_tone = atoms[0].unflatten(0, gains.shape[:2])
    matrix = torch.einsum("vltr,vlk->rtlk", by_tone, gains.to(atoms)).flatten(1)
    batch = Received.pilot(link, seen).batch_shape
    y = values.reshape(*batch, *([link.rx_antennas] if link.has_antennas else []), -1)
    noise_var = measurement.noise.reshape(batch)
    of_paths = LinearModel(atoms[0].permute(2, 1, 0).flatten(1), y, noise_var, delay, doppler, link)
    return BasisModel(matrix, y, noise_var, delays, of_paths, gains)


def filter_delays(link: Link, paths: Paths | None) -> range | None:
    """The delays in bins, if `paths` are tones on a run of whole delays, as a filter's are."""
    if paths is None or paths.delay.is_meta or not paths.delay.numel():
        return None
    bins = paths.delay.detach().double() / link.grid.delay_resolution
    first = round(float(bins.flatten()[0]))
    expected = first + torch.arange(bins.shape[-1], device=bins.device) % paths.run
    is_filter = paths.run > 1
    if is_filter and ((bins - expected).abs() < _NEARLY_WHOLE).all():
        return range(first, first + paths.run)
    return None
