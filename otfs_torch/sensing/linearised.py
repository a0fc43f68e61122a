"""Frames of known data as measurements in a dictionary that all frames share.

With data for a pilot, y = A h + n, where each frame has its own atoms A. Building them costs far
more than a fit to them. But their Gram matrix AᴴA is close to PᴴP, for the atoms P of a probe:
a few made-up frames with the data's layout, and about its ratio of pilot to data. So around an
estimate ĥ, the frame is replaced by

    z = P ĥ + P (PᴴP)⁻¹ Aᴴ (y − A ĥ).

At h = ĥ, the costs ‖z − P h‖² and ‖y − A h‖² have the same gradient. A fit to z is therefore a
Newton step, and a fit that no longer moves is the fit to y. A step needs one pass through the
channel for A ĥ, and one cross-ambiguity for Aᴴ. The residual is exact, so an error in the
cross-ambiguity adds a little noise, and no bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.arguments.checks import NotApplicableError
from otfs_torch.linalg.solvers import loaded_cholesky
from otfs_torch.linalg.tensors import energy, indices_of, unit_probe
from otfs_torch.link.link import Link, is_trainable
from otfs_torch.sensing.ambiguity import Ambiguity
from otfs_torch.sensing.cache import per_link
from otfs_torch.sensing.dictionary import Dictionary, Measurement, principal_basis
from otfs_torch.sensing.direct import DirectDictionary, Sounding
from otfs_torch.sensing.interpolation.series import InterpolatedDictionary, Subspace
from otfs_torch.sensing.interpolation.skeleton import SKELETON_ERROR
from otfs_torch.sensing.known import KnownFrames, echoes_through
from otfs_torch.sensing.lattices import Lattice
from otfs_torch.sensing.solvers.fit import Fit
from otfs_torch.simulation.transmitter import Burst, transmit
from otfs_torch.waveforms.base import unit_noise

_LOSS = 1e-7  # the share of the atoms' energy that the probe's subspace may drop
_RIDGE = 1e-3  # of an echo's energy: weaker directions differ too much from frame to frame
_LEAST_CAPTURED = 0.97  # of a path's energy, by the cross-ambiguity's echoes
_BINS_A_CELL = 3  # of the spread, for each transmit antenna: with fewer, AᴴA is too far from PᴴP
_PROBE_BINS_AN_ECHO = 40
_MOST_PROBE_BINS, _MOST_WIDE_PROBE_BINS = 4096, 2048  # a wide spread's tables hold every bin
_FEWEST_BINS = 256
_MOST_SAMPLES = 2**26  # of all the probe's echoes together
_HARMLESS = 0.03  # of the noise: an error of a step that costs about 0.1 dB
_MOST_INTERPOLATED = 120  # cells of the spread, over all transmit antennas
_NOISE_DRAWS = 16
# Frames share a probe if the ratio of their pilot's energy to their data's lies on one rung.
_RUNGS_A_DECADE = 2
_LOWEST_RUNG, _HIGHEST_RUNG = -3, 8


@per_link
def _ambiguities(link: Link, dtype: torch.dtype, device: torch.device) -> list[Ambiguity]:
    """The cross-ambiguity of the data's waveform, and then that of the pilot's."""
    like = torch.empty(0, dtype=dtype, device=device)
    return [Ambiguity.over_spread(link, x, like) for x in (link.waveform, link.layout.waveform)]


def _ambiguity(link: Link, sent: Burst) -> Ambiguity:
    of_data, of_pilot = _ambiguities(link, sent.frames.dtype, sent.frames.device)
    return of_data if sent.waveform.grid == link.grid else of_pilot


def _made_up(link: Link, rung: int | None, like: Tensor, seeds: range) -> list[Burst]:
    """A frame of made-up data for each seed, of unit energy in all, with the pilot of `rung`."""
    bursts = []
    for seed in seeds:
        data = unit_probe((1, link.tx_antennas, *link.grid.shape), like, seed)
        if rung is None:
            bursts.append(Burst(link.waveform, data))
        else:
            pilot_energy = len(link.layout.data_bins) * 10 ** (rung / _RUNGS_A_DECADE)
            data = data * link.data_mask.to(like.device)
            bursts += transmit(link, data, like.real.new_full((1,), pilot_energy))
    total = sum(energy(x.frames, 2).mean() for x in bursts)
    return [Burst(waveform, frames * total**-0.5) for waveform, frames in bursts]


def _echoes(link: Link, bursts: Sequence[Burst]) -> Tensor:
    return torch.cat([_ambiguity(link, x).echoes(x.frames) for x in bursts], -1)


def _pseudo_inverse(echoes: Tensor) -> Tensor:
    """(PᴴP)⁻¹Pᴴ, for atoms that are the rows of `echoes`."""
    gram = echoes @ echoes.mH
    return torch.cholesky_solve(echoes, loaded_cholesky(gram, _RIDGE * gram.diagonal().real.mean()))


@per_link
def _is_separable(link: Link) -> bool:
    """Whether the cross-ambiguity's echoes span those of the paths at the spread's far corners."""
    spread, like = link.spread, torch.empty(0, dtype=torch.complex64)
    try:
        if _ambiguities(link, like.dtype, like.device)[0].points * link.grid.size > _MOST_SAMPLES:
            return False
    except NotApplicableError:  # the waveform has no paths that far out
        return False
    waveform, sent = _made_up(link, None, like, range(1))[0]
    sent = sent[:, :1]
    doppler = torch.tensor([[spread.min_doppler, spread.max_doppler]], dtype=torch.float64)
    delay = torch.full_like(doppler, spread.max_delay)
    exact = Sounding(waveform, sent).echoes(delay, doppler, link.grid)[0, :, 0]
    echoes = _echoes(link, [Burst(waveform, sent)])
    missed = exact - exact @ echoes.mH @ _pseudo_inverse(echoes)
    return bool((energy(missed) < (1 - _LEAST_CAPTURED) * energy(exact)).all())


def is_too_wide_to_interpolate(link: Link) -> bool:
    """Whether the subspace of the spread's atoms takes longer to find than it saves."""
    return link.spread.cells * link.tx_antennas >= _MOST_INTERPOLATED


def can_linearise(link: Link) -> bool:
    """Whether `linearised` serves `link`."""
    fewest = max(_FEWEST_BINS, _BINS_A_CELL * link.tx_antennas * link.spread.cells)
    return link.grid.size >= fewest and not is_trainable(link) and _is_separable(link)


class _OnLattice(Dictionary):
    """The `exact` atoms of a lattice's points, in the few coordinates that they span."""

    def __init__(self, exact: DirectDictionary, lattice: Lattice) -> None:
        # A dictionary of its own lets go of the full table.
        table = DirectDictionary(exact.grid, exact.soundings).table(lattice)
        self.basis = principal_basis(table.flatten(1, 2), self.negligible)[0].to(table)
        size = table.shape[2] * self.basis.shape[1]
        # The noise has the same floor as in a frame's own interpolated atoms.
        super().__init__(table, size, SKELETON_ERROR, is_shared=True)
        self._exact, self.spans = exact, lattice
        self.memo(("table", lattice), lambda: table @ self.basis)

    def atoms(self, delay: Tensor, doppler: Tensor, *, anywhere: bool = False) -> Tensor:
        return self._exact.atoms(delay, doppler) @ self.basis


@dataclass(frozen=True)
class _Probe:
    """The `exact` atoms P, the fastest `dictionary` of them in `basis`, and `transfer`, which maps
    a cross-ambiguity to that dictionary's coordinates."""

    exact: DirectDictionary
    dictionary: Dictionary
    basis: Tensor | None
    transfer: Tensor


@per_link
def _probe(
    link: Link, rung: int | None, lattice: Lattice | None, dtype: torch.dtype, device: torch.device
) -> _Probe:
    like = torch.empty(0, dtype=dtype, device=device)
    # The fewer bins there are for each echo, the more frames it takes to near the mean Gram matrix.
    echoes, Q = _ambiguities(link, dtype, device)[0].points * link.tx_antennas, link.grid.size
    most = _MOST_WIDE_PROBE_BINS if is_too_wide_to_interpolate(link) else _MOST_PROBE_BINS
    seeds = range(max(1, min(round(_PROBE_BINS_AN_ECHO * echoes / Q), most // Q)))
    precise = _made_up(link, rung, torch.empty(0, dtype=torch.complex128), seeds)
    soundings = [Sounding(*burst) for burst in precise]
    exact = DirectDictionary(link.grid, [x.to(like) for x in soundings])
    dictionary: Dictionary = exact
    basis = None
    if lattice is not None:
        dictionary = _OnLattice(exact, lattice)
        basis = dictionary.basis
    elif not is_too_wide_to_interpolate(link):
        subspace = Subspace.fit(DirectDictionary(link.grid, soundings), link.spread.cover, _LOSS)
        if subspace is not None:
            dictionary, basis = InterpolatedDictionary(subspace, like), subspace.basis.to(like)
    transfer = _pseudo_inverse(_echoes(link, _made_up(link, rung, like, seeds)))
    probe = _Probe(exact, dictionary, basis, transfer if basis is None else transfer @ basis)
    # Noise reaches only the coordinates that the cross-ambiguity spans.
    noises = []
    for seed in range(seeds.stop, seeds.stop + _NOISE_DRAWS):
        matches = like.new_zeros(())
        for sent in _made_up(link, rung, like, range(seed, seed + 1)):
            noise = unit_noise(sent.waveform, 1, like, _NOISE_DRAWS + seed)
            matches = matches + _ambiguity(link, sent)(sent.frames, noise[None])
        noises.append(energy(matches @ probe.transfer, 3))
    probe.dictionary.noisy_coordinates = float(torch.stack(noises).mean())
    return probe


@dataclass(frozen=True)
class Step:
    """The `measurement` z of some `frames`, made around an estimate whose `echo` is P ĥ.

    Its noise is the frames' own `noise` [B], and the error of the step.
    """

    frames: Tensor
    measurement: Measurement
    noise: Tensor
    echo: Tensor
    probe: _Probe

    def has_settled(self, link: Link, fit: Fit) -> Tensor:
        """Whether the step to `fit` is so short [B] that its own error is lost in the noise."""
        length = energy(_probe_echo(link, self.probe, fit) - self.echo).mean(-1)
        return ~(_step_error(link, length) > _HARMLESS * self.noise)


def _step_error(link: Link, length: Tensor) -> Tensor:
    """The variance that a step of the energy `length` = ‖P (h − ĥ)‖² adds to each coordinate.

    The Gram matrices of the frame and of the probe each differ from their mean, and each spreads
    the step's energy over all bins.
    """
    return 2 * length / link.grid.size


def _probe_echo(link: Link, probe: _Probe, fit: Fit) -> Tensor:
    """P h for the paths of `fit`. Those on the probe's lattice need no pass through a channel."""
    lattice = probe.dictionary.spans
    if lattice is not None and fit.beside is None and fit.is_on(lattice):
        return fit.echo(probe.dictionary.table(lattice)).detach()
    sent = [Burst(x.waveform, x.sent) for x in probe.exact.soundings]
    values = probe.exact.read(echoes_through(link, fit, sent))
    return values if probe.basis is None else values @ probe.basis


def linearised(
    link: Link, known: KnownFrames, around: Fit, echoes: Sequence[Tensor], lattice: Lattice | None
) -> list[Step]:
    """The `known` frames as measurements z `around` an estimate, in groups that share a probe.

    `echoes` are the known bursts through that estimate, A ĥ. With a `lattice`, only the atoms of
    its points will be asked for.
    """
    matches = around.gain.new_zeros(())
    for sent, received, echo in zip(known.sent, known.received, echoes, strict=True):
        matches = matches + _ambiguity(link, sent)(sent.frames, received - echo)
    groups: dict[int | None, Tensor] = {None: torch.arange(len(matches), device=matches.device)}
    if known.pilot_share is not None:
        ratio = known.pilot_share / (1 - known.pilot_share).clamp_min(1e-12)
        rungs = (_RUNGS_A_DECADE * ratio.log10()).round().nan_to_num()
        rungs = rungs.clamp(_LOWEST_RUNG, _HIGHEST_RUNG).long()
        groups = {rung: indices_of(rungs == rung) for rung in rungs.unique().tolist()}
    steps = []
    for rung, frames in groups.items():
        probe = _probe(link, rung, lattice, matches.dtype, matches.device)
        echo = _probe_echo(link, probe, around[frames])
        change, noise = matches[frames] @ probe.transfer, known.noise[frames]
        length = (
            energy(change.detach()).mean(-1) - (probe.dictionary.noisy_coordinates or 0) * noise
        )
        error = _step_error(link, length.clamp_min(0))
        measurement = Measurement.of(probe.dictionary, echo + change, noise + error)
        steps.append(Step(frames, measurement, noise, echo, probe))
    return steps
