"""One learned estimator for every link."""

import math
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.estimators.base import PathEstimator
from otfs_torch.estimators.learned.layers import compared, comparison_count, perceptron
from otfs_torch.estimators.learned.shipped import WEIGHTS
from otfs_torch.estimators.newton import Newton
from otfs_torch.estimators.omp import RGOMP
from otfs_torch.estimators.sbl import RGBL, learn_variances
from otfs_torch.estimators.wiener import Wiener
from otfs_torch.linalg.tensors import any_true, energy
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.lattices import Lattice
from otfs_torch.sensing.measure import measure
from otfs_torch.sensing.reading import has_coloured_leakage
from otfs_torch.sensing.solvers.fit import Fit, echo_of
from otfs_torch.sensing.solvers.groups import Groups

_EXPERTS = 5
_MARGINS = 3.5, 6.5  # the higher keeps only sure paths, which pays where a few hold all the power
_MORE_FEATURES = 11
_WIDTH = 48
# On whole bins, a short pilot can hardly tell one Doppler from the next.
_NEIGHBOURS = 2  # Doppler bins on each side
_MANY, _STRONG = 3, 20  # paths, and the mean gain's energy over the noise
_STEPS, _NOISE_SCALE = 30, 3.0


def _strength_range(fit: Fit, noise: Tensor) -> Tensor:
    """The logarithms [B, 2] of the weakest and the strongest path's power over the noise."""
    strength = fit.power / noise[:, None]
    strongest = strength.amax(-1, True)
    weakest = strength.where(strength > 0, strongest).amin(-1, True)
    return torch.cat([weakest, strongest], 1).log1p().clamp_max(25) / 4


class Fusion(PathEstimator):
    """A weighted mean of five explanations of each frame, from sparse to diffuse.

    They are `Newton`'s few paths, only the surest of those, `RGOMP`'s paths on whole bins,
    `RGBL`'s clusters and `Wiener`'s even spread. A small network weighs them by what each leaves
    unexplained, how many paths it takes and how far they differ, all in units of the noise. So one
    set of weights serves every grid, waveform, pilot layout and antenna count. Where a wide
    spread puts `RGBL` on whole bins and the frame's paths lie there, it is run to convergence.

    Args:
        link: the link.
        pretrained: start from the shipped weights, which were trained on random links and channels.
    """

    is_stateless = True
    _decorrelates = True
    _passes_gradients = False

    def __init__(self, link: Link, pretrained: bool = True) -> None:
        super().__init__(link)
        self.newton = Newton(link)
        self.omp = RGOMP(link, max_paths=16, margin=3.5, ridge=1.0)
        self.sbl, self.wiener = RGBL(link), Wiener(link)
        with torch.random.fork_rng(devices=[], enabled=checks.flag("pretrained", pretrained)):
            self.network = perceptron(comparison_count(_EXPERTS) + _MORE_FEATURES, _WIDTH, _EXPERTS)
        if pretrained:
            self.network.load_state_dict(torch.load(WEIGHTS / "fusion.pt", weights_only=True))

    def explanations(self, measurement: Measurement) -> tuple[list[Fit], Tensor]:
        """The five fits, and the network's input [B, features]."""
        link, lattice = self.link, self.sbl.lattice
        sparse = self.newton.fits_at(measurement, _MARGINS)
        whole = self.omp.fit_paths(measurement).strongest(self.omp.max_paths)
        fits = [*sparse, whole, self.sbl.fit_paths(measurement), self.wiener.fit_paths(measurement)]
        with torch.no_grad():
            echoes = [echo_of(measurement, fit) for fit in fits[:3]]
            echoes += [fit.echo(measurement.dictionary.table(lattice)) for fit in fits[3:]]
            about_link = [
                math.log(link.spread.cells) / 4,
                math.log(link.rx_antennas * link.tx_antennas) / 2,
                math.log(link.layout.waveform.grid.size / link.grid.size),
                1 / lattice.delay_oversampling,
                float(link.layout.shares_frame),
            ]
            # Whitening against leaked data hides part of each atom, which diffuse fits then guess.
            energies = measurement.dictionary.energies(lattice).log().expand(len(measurement), -1)
            hidden = torch.stack([energies.mean(-1), energies.amin(-1)], 1).clamp(-4, 0)
            strengths = (_strength_range(fit, measurement.noise) for fit in sparse)
            of_link = hidden.new_tensor(about_link).expand(len(hidden), -1)
            features = [compared(measurement, fits, echoes), *strengths, hidden, of_link]
        return fits, torch.cat(features, 1)

    def weights(self, features: Tensor) -> Tensor:
        """Each explanation's weight [B, 5]."""
        return (4 * self.network(features.to(next(self.parameters())))).softmax(-1)

    def _for_span(self, span: float) -> Self:
        searches = {"newton": self.newton, "sbl": self.sbl, "wiener": self.wiener}
        return self._with(**{name: x._for_span(span) for name, x in searches.items()})  # noqa: SLF001

    def _fit_pilot(self, seen: Observation) -> Fit:
        """Paths on whole bins leak no data into the guard, so whitening would only cost them."""
        fit = super()._fit_pilot(seen)
        if not has_coloured_leakage(self.link) or seen.pilot.is_meta:
            return fit
        plain = measure(self.link, seen)
        whole = self.omp.fit_paths(plain).strongest(self.omp.max_paths)
        is_sure = _is_surely_whole(plain, whole, self.newton.fit_paths(plain))
        if not any_true(is_sure):
            return fit
        share = is_sure[:, None].to(plain.noise)
        assert fit.beside is not None
        beside = fit.beside.scaled(1 - share) + whole.scaled(share)
        return replace(fit.scaled(1 - share), beside=beside)

    def fit_paths(self, measurement: Measurement) -> Fit:
        (newton, sure, omp, sbl, wiener), features = self.explanations(measurement)
        lattice = self.sbl.lattice
        if lattice.delay_oversampling == lattice.doppler_oversampling == 1:
            is_whole = _is_on_whole_bins(measurement, omp, newton)[:, None, None, None]
            sbl = replace(sbl, gain=_settled(measurement, omp, lattice).where(is_whole, sbl.gain))
        fits, weights = (newton, sure, omp, sbl, wiener), self.weights(features).split(1, -1)
        newton, sure, omp, sbl, wiener = map(Fit.scaled, fits, weights)
        return replace(sbl, gain=sbl.gain + wiener.gain, beside=newton + sure + omp)


def _is_on_whole_bins(measurement: Measurement, whole: Fit, free: Fit) -> Tensor:
    """Whether the `whole` paths explain each frame [B] as well as the `free` ones, but for chance.

    A free delay and Doppler take one noise variance more out of the residual, with a variance of
    one. Three standard deviations are allowed.
    """
    left = [energy(measurement.values - echo_of(measurement, fit), 2) for fit in (whole, free)]
    paths = 1 + free.count
    return left[0] - left[1] < (paths + 3 * paths.sqrt()) * measurement.noise


def _is_surely_whole(measurement: Measurement, whole: Fit, free: Fit) -> Tensor:
    """`_is_on_whole_bins`, in frames [B] whose paths are too strong and many for it to be chance.

    More whole paths than free ones would only be mimicking those.
    """
    paths, explained = whole.count, energy(echo_of(measurement, whole), 2)
    is_telling = (paths >= _MANY) & (explained > _STRONG * paths * whole.pairs * measurement.noise)
    return is_telling & (paths <= free.count) & _is_on_whole_bins(measurement, whole, free)


def _settled(measurement: Measurement, whole: Fit, lattice: Lattice) -> Tensor:
    """Gains [B, rx, tx, points] from sparse Bayesian learning around the paths of `whole`.

    Neighbouring Dopplers have nearly the same atom, so the learning needs many steps to choose
    among them. On these few points of the whole-bin `lattice` they cost little.
    """
    shifts = torch.arange(-_NEIGHBOURS, _NEIGHBOURS + 1, device=whole.gain.device)
    rows = (whole.doppler.round().long()[..., None] + shifts - lattice.dopplers.start).flatten(1)
    columns = (whole.delay.round().long() - lattice.delays.start).repeat_interleave(len(shifts), -1)
    is_used = (whole.power > 0).repeat_interleave(len(shifts), -1)
    is_used = is_used & (rows >= 0) & (rows < len(lattice.dopplers))
    index = (rows * len(lattice.delays) + columns) * is_used
    atoms = measurement.dictionary.pick(lattice, index) * is_used[..., None, None]
    basis, atoms_in_basis = torch.linalg.qr(atoms.flatten(1, 2).mT)
    table = atoms_in_basis.mT.unflatten(1, atoms.shape[1:3]).contiguous()
    groups = Groups.of(table, measurement.values @ basis.conj(), measurement.noise, True, True)
    noisier = replace(groups, noise=_NOISE_SCALE * groups.noise)
    variance = (is_used / is_used.sum(-1, True).clamp_min(1)).to(groups.noise)
    variance = learn_variances(noisier, variance, _STEPS, smallest=0.0)
    gain = groups.by_antenna(groups.posterior(variance).mean)
    everywhere = gain.new_zeros(*gain.shape[:-1], lattice.size)
    return everywhere.scatter_add(-1, index[:, None, None].expand_as(gain), gain)
