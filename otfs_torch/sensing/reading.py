"""Which bins of a link's pilot frame are read, with what weights, and in what subspace."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.fft import fft2, ifft2

from otfs_torch.core.transforms import dzt
from otfs_torch.linalg.tensors import energy, power, unit_probe
from otfs_torch.link.link import Link, cache_of
from otfs_torch.sensing.direct import DirectDictionary, Sounding
from otfs_torch.sensing.interpolation.series import Subspace
from otfs_torch.sensing.window import read_bins_of

_NOMINAL_NOISE = 0.03  # the noise variance for which an embedded frame's weights are the best
# A path at the spread's edge leaks far more than the mean one, and an estimator that expects too
# little leakage fits it as paths. So the edges are drawn often, and the mean is multiplied.
_EDGE_SHARE = 0.2
_LEAK_MARGIN = 3.0
_LEAK_DRAWS = 8  # for each dimension of the leakage's covariance


@dataclass(frozen=True)
class Reading:
    """A link's sounding and subspace, and how much noise and data power reach one coordinate."""

    sounding: Sounding
    subspace: Subspace | None
    noise_gain: float = 1.0
    data_gain: float = 0.0


def has_coloured_leakage(link: Link) -> bool:
    """Whether data reaches the pilot unevenly. Data on every bin is white as it is."""
    return link.layout.shares_frame and link.overhead > 0


def reading_of(link: Link, noise_share: float | None) -> Reading:
    """The link's reading, built once. With `noise_share` it whitens the data that leaks in."""
    memo = cache_of(link)
    plain = memo("reading", lambda: _plain_reading(link))
    if noise_share is None:
        return plain
    whiten = _whitened_bins if plain.subspace is None else _whitened_subspace
    return memo(("whitened reading", noise_share), lambda: whiten(link, plain, noise_share))


def _plain_reading(link: Link) -> Reading:
    layout = link.layout
    sounding, gains = Sounding(layout.waveform, layout.pilot[None]), (1.0, 0.0)
    if layout.shares_frame:
        sounding, gains = _weighted_against_data(link, sounding)
    elif len(bins := read_bins_of(link)) < layout.waveform.grid.size:
        point = layout.points[0] if link.tx_antennas == 1 else None
        sounding = replace(sounding, bins=bins, weights=torch.ones(len(bins)), point=point)
    subspace = Subspace.fit(DirectDictionary(link.grid, [sounding]), link.spread.cover)
    return Reading(sounding, subspace, *gains)


def _across_spread(link: Link, delay_share: Tensor, doppler_share: Tensor) -> tuple[Tensor, Tensor]:
    spread = link.spread
    width = spread.max_doppler - spread.min_doppler
    return spread.max_delay * delay_share, spread.min_doppler + width * doppler_share


def _mean_power(link: Link, sounding: Sounding, shares: Tensor) -> Tensor:
    """The echo's power [tx, M, N], as the mean over paths at these `shares` of the spread."""
    delay, doppler = _across_spread(link, shares, shares)
    echoes = (sounding.echoes(d.reshape(1, 1), doppler[None], link.grid) for d in delay)
    return torch.stack([power(dzt(x[0], link.grid.delay_bins)).mean(0) for x in echoes]).mean(0)


def _leak_by_bin(link: Link, shares: Tensor) -> Tensor:
    """The data's power that such paths bring to each of the bins `read_bins_of`."""
    centre = link.grid.delay_bins // 2, link.grid.doppler_bins // 2
    impulse = torch.zeros(1, 1, *link.grid.shape, dtype=torch.complex128)
    impulse[0, 0, *centre] = 1
    impulse /= link.waveform.sent_energy(impulse[0]).sqrt()
    of_symbol = _mean_power(link, Sounding(link.waveform, impulse), shares)[0]
    at_origin = of_symbol.roll([-index for index in centre], (0, 1))
    leak = ifft2(fft2(at_origin) * fft2(link.data_mask.double())).real
    return leak.flatten()[read_bins_of(link)].clamp_min(0)


def _weighted_against_data(link: Link, whole: Sounding) -> tuple[Sounding, tuple[float, float]]:
    """Weights each bin against the data power that paths all over the spread leak into it."""
    shares, bins = (torch.arange(7, dtype=torch.float64) + 0.5) / 7, read_bins_of(link)
    leak = _leak_by_bin(link, shares)
    footprint = _mean_power(link, whole, shares).sum(0).flatten()[bins]
    trust = (_NOMINAL_NOISE + leak.min()) / (_NOMINAL_NOISE + leak)
    reach = footprint * trust.square() / (footprint * trust).sum()
    gains = float(reach.sum()), float((reach * leak).sum())
    return replace(whole, bins=bins, weights=trust.sqrt()), gains


def _toward_edges(shares: Tensor) -> Tensor:
    return ((shares - _EDGE_SHARE) / (1 - 2 * _EDGE_SHARE)).clamp(0, 1)


def _unit_scale(link: Link, sounding: Sounding, basis: Tensor | None = None) -> float:
    """The factor that gives whitened atoms unit energy again, which estimators' priors assume."""
    shares = (torch.arange(7, dtype=torch.float64)[None] + 0.5) / 7
    atoms = sounding.echoes(*_across_spread(link, shares, shares), link.grid)
    return float(energy(atoms if basis is None else atoms @ basis).mean().rsqrt())


def _whitened_bins(link: Link, plain: Reading, noise_share: float) -> Reading:
    """Evens out noise plus leaked data bin by bin, for a spread too wide for a subspace."""
    shares = _toward_edges((torch.arange(8, dtype=torch.float64) + 0.5) / 8)
    leak = cache_of(link)("leak by bin", lambda: _LEAK_MARGIN * _leak_by_bin(link, shares))
    weights = (1 + leak / noise_share).rsqrt()
    weights = weights * _unit_scale(link, replace(plain.sounding, weights=weights))
    gain = float(weights.max().square())  # of the bin with least leakage; the others are made alike
    return Reading(replace(plain.sounding, weights=weights), None, gain, gain * float(leak.min()))


def _leak_covariance(link: Link, sounding: Sounding, basis: Tensor) -> Tensor:
    """Of the data's echo in `basis`, sampled over paths in the spread."""
    generator = torch.Generator().manual_seed(0)
    leaks = []
    for part in range(_LEAK_DRAWS * basis.shape[1] // 64 + 1):
        shares = _toward_edges(torch.rand(2, 64, 1, generator=generator, dtype=torch.float64))
        data = unit_probe((64, 1, *link.grid.shape), basis, seed=part) * link.data_mask
        echoes = replace(sounding, sent=data).echoes(*_across_spread(link, *shares), link.grid)
        leaks.append(echoes.flatten(1) @ basis)
    leak = torch.cat(leaks)
    # This divisor makes the inverse unbiased, and that is what whitens.
    return _LEAK_MARGIN * leak.mH @ leak / (len(leak) - basis.shape[1])


def _whitened_subspace(link: Link, plain: Reading, noise_share: float) -> Reading:
    """Whitens noise plus leaked data within the subspace."""
    subspace, sounding = plain.subspace, plain.sounding
    assert subspace is not None
    assert sounding.weights is not None
    basis = subspace.basis
    leak = cache_of(link)("leak", lambda: _leak_covariance(link, sounding, basis))
    noise = sounding.weights[:, None] * basis
    spectrum, axes = torch.linalg.eigh(noise.mH @ noise + leak / noise_share)
    whiten = axes * spectrum.rsqrt()
    whiten = whiten * _unit_scale(link, sounding, basis @ whiten)
    # Noise counts as in the direction that has most of it, since a guard puts the pilot there.
    noise_gain = float(torch.linalg.matrix_norm(noise @ whiten, 2).square())
    leak_gain = float((whiten.mH @ leak @ whiten).diagonal().real.mean())
    return Reading(sounding, subspace.times(whiten), noise_gain, leak_gain)
