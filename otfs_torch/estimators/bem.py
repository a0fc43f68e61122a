"""Channel estimation by a basis expansion model."""

import math

import torch
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.estimators.base import PathEstimator
from otfs_torch.linalg.tones import band_tones, tones_at
from otfs_torch.link.link import Link
from otfs_torch.link.spread import covering
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.lattices import MOST_POINTS
from otfs_torch.sensing.solvers.fit import Fit, by_antenna
from otfs_torch.sensing.solvers.ridge import Ridge

_TIMES_A_TONE = 8  # at which the Slepian sequences are found
_FAINTEST = 1e-5  # of the first sequence's amplitude: a fainter one holds nothing of the band


def _exponentials(link: Link, oversampling: int) -> tuple[Tensor, Tensor]:
    """The Dopplers [K] in bins, and the identity as the map from coefficients to their gains."""
    steps = covering(link.spread.min_doppler, link.spread.max_doppler, oversampling)
    doppler = torch.tensor(steps, dtype=torch.float64) / oversampling
    return doppler, torch.eye(len(steps), dtype=torch.complex128) / len(steps) ** 0.5


def _slepians(link: Link, spare: int) -> tuple[Tensor, Tensor]:
    """Dopplers [tones] in bins, and the tones' amplitudes [tones, K] in each Slepian sequence.

    The sequences are the principal axes of all tones within the band, over the frame's time. Each
    is scaled by the root of the power that an even Doppler spectrum gives it.
    """
    low, high = link.spread.min_doppler, link.spread.max_doppler
    doppler, shares = band_tones(low, high, 1.0)
    times = link.waveform.sample_times.sort().values * link.waveform.doppler_resolution
    step = max(1, len(times) // (_TIMES_A_TONE * len(doppler)))
    tones = tones_at(times[step // 2 :: step], doppler) * shares.sqrt()
    _, singular, axes = torch.linalg.svd(tones, full_matrices=False)
    count = min(math.ceil(high - low) + 1 + spare, int((singular > _FAINTEST * singular[0]).sum()))
    return doppler, shares.sqrt()[:, None] * axes[:count].mH


class BEM(PathEstimator):
    """A basis expansion model: a filter on whole delays, whose taps are sums of known functions.

    The channel is y(t) = Σₗ h[t, l] · s(t − l) with h[t, l] = Σₖ c[l, k] · bₖ(t). The pilot gives
    y = A c + n, and ĉ = (AᴴA + ρσ²I)⁻¹Aᴴy for the ridge ρ. The functions are scaled so that
    coefficients of unit variance make a channel of unit power. So ρ = 1 is the linear MMSE estimate
    for power that is spread evenly, and ρ = 0 is least squares.

    The exponentials are those of Barhumi, Leus and Moonen ("MMSE estimation of basis expansion
    models for rapidly time-varying channels"): tones 1 / `oversampling` Doppler bins apart, which
    cover the link's Dopplers. The Slepian sequences are the frame's most concentrated sequences in
    that band, as Benzine, Bemani, Ksairi and Slock use them (arXiv 2504.13762).

    A filter on whole delays cannot hold a fractional delay, so on such channels its NMSE has a
    floor, which a board's note then states.

    Args:
        link: the link.
        basis: "exponential" or "slepian".
        oversampling: the exponentials in one Doppler bin. With 1 they are periodic in the frame,
            which gives a floor on any channel whose Dopplers are not whole bins.
        spare_sequences: the Slepian sequences beyond ⌈w⌉ + 1, for Dopplers that span w bins.
        spare_taps: the delays on each side beyond those that cover the spread.
        ridge: ρ.

    Example:
        Oversampling lowers the floor that a periodic basis has on fading taps:

        >>> import otfs_torch as ot
        >>> experiment = ot.benchmark.Experiment("zak_jakes", "whole_bins=delay")
        >>> frames, link = experiment.simulator.draw(4), experiment.link
        >>> periodic, fine = (BEM(link, oversampling=x)(frames.observe(30, 20)) for x in (1, 2))
        >>> bool((frames.nmse(fine) < frames.nmse(periodic) / 10).all())
        True
    """

    is_stateless = True
    _decorrelates = True

    def __init__(
        self,
        link: Link,
        basis: str = "exponential",
        oversampling: int = 2,
        spare_sequences: int = 2,
        spare_taps: int = 0,
        ridge: float = 1.0,
    ) -> None:
        super().__init__(link)
        self.basis = checks.choice("basis", basis, ("exponential", "slepian"))
        self.oversampling = checks.whole("oversampling", oversampling, 1, MOST_POINTS)
        self.spare_sequences = checks.whole("spare_sequences", spare_sequences, 0)
        self.spare_taps = checks.whole("spare_taps", spare_taps, 0, MOST_POINTS)
        self.ridge = checks.number("ridge", ridge, 0)
        covered = link.spread.window.delays
        spare = min(spare_taps, (link.spread.periods[0] - len(covered)) // 2)
        delays = torch.arange(-spare, len(covered) + spare, dtype=torch.float64)
        is_slepian = basis == "slepian"
        width = link.spread.max_doppler - link.spread.min_doppler + 1
        if (
            len(delays) * width * (2 if is_slepian else oversampling) * link.tx_antennas
            > MOST_POINTS
        ):
            raise checks.NotApplicableError(
                "Its basis would be too large for memory. Lower its oversampling or its "
                "spare_taps, or narrow the spread."
            )
        doppler, amplitudes = (
            _slepians(link, spare_sequences) if is_slepian else _exponentials(link, oversampling)
        )
        self._key = "basis", basis, oversampling, spare_sequences, spare_taps
        self._delay = delays.tile(len(doppler))[None]
        self._doppler = doppler.repeat_interleave(len(delays))[None]
        self._amplitudes = amplitudes / len(delays) ** 0.5

    def fit_paths(self, measurement: Measurement) -> Fit:
        dictionary, tx = measurement.dictionary, self.link.tx_antennas
        delay, doppler = (x.to(dictionary.like.device) for x in (self._delay, self._doppler))
        amplitudes = self._amplitudes.to(dictionary.like)

        atoms, values = measurement.with_atoms(delay, doppler)

        def regression() -> Ridge:
            by_tone = atoms.flatten(1).unflatten(1, (len(amplitudes), -1))
            return Ridge((amplitudes.mT @ by_tone).reshape(len(atoms), -1, atoms.shape[-1]))

        ridge = self.ridge * measurement.noise
        coefficients = dictionary.memo(self._key, regression).gains(values, ridge)
        gains = amplitudes @ coefficients.unflatten(-1, (amplitudes.shape[1], -1))
        run = delay.shape[1] // len(amplitudes)
        return Fit(by_antenna(gains.flatten(-2), tx), delay, doppler, run)
