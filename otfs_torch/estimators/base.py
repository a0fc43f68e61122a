"""The base of the estimators that fit paths to a pilot, to known data or to several instants."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn, Self

import torch
from torch import Tensor

from otfs_torch.arguments.checks import NotApplicableError
from otfs_torch.contract.method import Estimator, Method
from otfs_torch.core.channel import Channel, respond
from otfs_torch.detectors.lmmse import LMMSE
from otfs_torch.linalg.tensors import any_true, energy, indices_of, without_autocast
from otfs_torch.link.link import as_public, is_trainable
from otfs_torch.link.observation import Observation, Received, with_one_batch_axis
from otfs_torch.runtime.accuracy import collecting_remarks
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.instants import Instant, joined
from otfs_torch.sensing.known import SymbolErrors, measure_with_data
from otfs_torch.sensing.lattices import Lattice
from otfs_torch.sensing.measure import (
    AidedObservation,
    measure,
    measure_by_leakage,
    split_by_instant,
)
from otfs_torch.sensing.solvers.fit import Fit, without_aliases

# Of the received energy. Below that, single precision's rounding shows in the estimate.
_LEAST_NOISE_IN_SINGLE = 7e-8
_CANCELS_ABOVE = 4, 16, 80  # received data over noise, for each pass: one gains about 7 dB
_VALUES_AT_ONCE = 2**13  # with data every frame has atoms of its own, so few fit in the cache
_MOST_FINER, _MOST_FINER_POINTS = 4, 1200  # how far a lattice grows for several instants
_MISFIT_A_GAIN = 3.0  # noise variances: twice the degrees of freedom that a fit takes in a cell


class PathEstimator(Estimator):
    """An estimator that fits paths to a measurement, whatever was sent to make it."""

    uses_data = False
    # Methods that weigh evidence against the noise need an embedded frame's leakage whitened.
    _decorrelates = False
    _cancels_leakage = True  # if it whitens it
    _passes_gradients = True  # to the pilot and the waveform, exactly

    def forward(self, seen: Observation) -> Channel:
        return self.to_channel(self.fit(seen), seen)

    def fit(self, seen: Observation) -> Fit:
        """The paths that are fitted to the pilot alone, at the pilot's time."""
        return self.fit_and_pilot(seen)[0]

    @without_autocast
    def fit_and_pilot(self, seen: Observation) -> tuple[Fit, Observation]:
        """`fit`, and the pilot that it was fitted to, without any data that it has cancelled."""
        link, received = self.link, Received.pilot(self.link, seen)
        total = energy(received.frames.detach(), 3)
        # The other methods reach their own floor before that of single precision.
        if self._decorrelates and any_true(received.noise_var < _LEAST_NOISE_IN_SINGLE * total):
            seen = replace(seen, pilot=seen.pilot.to(torch.complex128))
        fit = self._fit_pilot(seen)
        cancels = self._decorrelates and self._cancels_leakage
        if cancels and link.layout.has_tight_guard and not received.frames.is_meta:
            fit, seen = self._without_leakage(fit, seen)
        return fit.to(received.frames.dtype), seen

    def _fit_pilot(self, seen: Observation) -> Fit:
        link, whitens = self.link, self._decorrelates
        frames, parts = measure_by_leakage(link, seen) if whitens else ([], [measure(link, seen)])
        fits = [without_aliases(link, x.dictionary, self.fit_paths(x)) for x in parts]
        return Fit.gather(fits, frames)

    def _without_leakage(self, fit: Fit, seen: Observation) -> tuple[Fit, Observation]:
        """Fits again to the frame less the echo of the data's LMMSE values, under the last fit.

        That takes the data for Gaussian, and so nears the fit that knows the leakage's covariance
        in this very channel, where the first knew only its mean over the spread.
        """
        link = self.link
        if isinstance(seen, AidedObservation):
            return fit, seen
        cleaned = seen = with_one_batch_axis(link, replace(seen, data=None, layout=None))
        received, linear = Received.pilot(link, seen), LMMSE(link, tolerance=0.1)
        data_power = received.power_on_data(link.layout)
        for least_snr in _CANCELS_ABOVE:
            is_leaky = data_power > least_snr * received.noise_var
            if not any_true(is_leaky):
                break
            frames = indices_of(is_leaky), indices_of(~is_leaky)
            leaky = seen.of_frames(frames[0])
            with torch.set_grad_enabled(torch.is_grad_enabled() and is_trainable(link)):
                channel = fit[frames[0]].channel(link, frames[0].shape)
                echo = as_public(link, respond(channel, linear(channel, leaky).scaled))
            pilot = cleaned.pilot.index_copy(0, frames[0], leaky.pilot - echo)
            cleaned = replace(seen, pilot=pilot)
            with collecting_remarks():  # without its data, the frame's scale would seem too low
                again = self._fit_pilot(cleaned.of_frames(frames[0]))
            fit = Fit.gather([again, fit[frames[1]]], list(frames)) if len(frames[1]) else again
        return fit, cleaned

    @without_autocast
    def fit_with_data(
        self, seen: Observation, data: Tensor, doubt: SymbolErrors | None = None
    ) -> Fit:
        """The paths at the pilot's time, fitted to the pilot and to `data` as what was sent.

        For soft symbols, `doubt` holds their errors; see `measure_with_data`.
        """
        seen, earlier = split_by_instant(self.link, seen)
        if earlier:
            latest = Instant(measure_with_data(self.link, seen, data, doubt), 0.0)
            return fit_instants(self, [*earlier, latest], seen).after(earlier[0].time)
        measurement = measure_with_data(self.link, seen, data, doubt, self._only_points())
        return self._fit_known(measurement, seen)

    def _fit_known(self, measurement: Measurement, seen: Observation) -> Fit:
        """`fit_paths` for a `measurement` of known data, in which each frame has its own atoms."""
        if measurement.dictionary.is_shared:
            return self.fit_paths(measurement)
        size = max(1, _VALUES_AT_ONCE // measurement.dictionary.size)
        starts = range(0, len(measurement), size)
        return Fit.join([self.fit_paths(measurement[i : i + size]) for i in starts])

    def _fit_near(self, measurement: Measurement, near: Fit, seen: Observation) -> Fit:
        """A rough `_fit_known`, which may save work by starting from the paths `near`."""
        return self._fit_known(measurement, seen)

    def _hasty(self) -> Self:
        """A quicker copy for the `Rounds`, which leaves it to them to cancel the data's leakage."""
        return self._with(_cancels_leakage=False)

    def _only_points(self) -> Lattice | None:
        """The lattice on which all its paths lie, if there is one."""
        return None

    def _for_span(self, span: float) -> Self:
        """This estimator for instants that are `span` frames apart.

        Such instants resolve Dopplers 1 + `span` times as finely as one frame does. So its lattice
        grows finer, unless it has learned weights for the lattice's points.
        """
        link, lattice = self.link, getattr(self, "lattice", None)
        if not isinstance(lattice, Lattice) or self.state_dict():
            return self
        room = _MOST_FINER_POINTS // (lattice.size * link.tx_antennas)
        points = lattice.doppler_oversampling * max(1, min(1 + round(span), _MOST_FINER, room))
        return self._with(lattice=Lattice.over(link.spread, lattice.delay_oversampling, points))

    def _with(self, **parts: object) -> Self:
        """A copy that shares all with this estimator but for `parts`."""
        twin = copy.copy(self)
        vars(twin).update(parts)
        return twin

    def fit_paths(self, measurement: Measurement) -> Fit:
        """The paths of each frame of `measurement`."""
        raise NotImplementedError

    def to_channel(self, fit: Fit, seen: Observation) -> Channel:
        """The channel of `fit`, with the leading axes of `seen`."""
        batch_shape = seen.pilot.shape[: -3 if self.link.has_antennas else -2]
        fit = fit if self._passes_gradients else refusing_gradients(self, fit)
        return fit.channel(self.link, batch_shape)


@without_autocast
def fit_instants(
    estimator: PathEstimator,
    instants: Sequence[Instant],
    seen: Observation,
    symbol_variance: Tensor | float = 0.0,
) -> Fit:
    """The paths at the time zero, fitted to `instants` of the frames `seen`, oldest first.

    One set of paths may not explain them all: a path can die or drift, and a search can end at a
    Doppler's alias. So a frame gets the fit to its latest measurement alone, if the joint fit
    leaves more of that measurement unexplained than noise and wrong symbols would. The symbols
    behind that measurement have the mean variance `symbol_variance` [B].
    """
    link, (latest, now) = estimator.link, instants[-1]
    fit = estimator._fit_known(latest, seen)  # noqa: SLF001
    finer = estimator._for_span(now - instants[0].time)  # noqa: SLF001
    horizon = _horizon(finer)
    kept = [Instant(x.measurement, x.time - now) for x in instants if now - x.time < horizon]
    if len(kept) > 1:
        joint = finer._fit_known(joined(kept), seen)  # noqa: SLF001
        gains = link.spread.cells * fit.pairs
        bias = (symbol_variance / 2) ** 2 * energy(latest.values, 2)
        allowed = _misfit(latest, fit) + _MISFIT_A_GAIN * gains * latest.noise + bias
        fit = Fit.where(_misfit(latest, joint) < allowed, joint, fit)
    return fit.after(-now)


def _horizon(estimator: PathEstimator) -> float:
    """The widest span of instants, in frames, that `estimator` can fit."""
    # Dopplers that lie 1 / n bins apart have all turned alike after n frames.
    only = estimator._only_points()  # noqa: SLF001
    return math.inf if only is None else only.doppler_oversampling / 2


def _misfit(measurement: Measurement, fit: Fit) -> Tensor:
    """The energy [B] that `fit` leaves unexplained."""
    fit = fit if fit.beside is None else fit + fit.beside
    atoms = measurement.dictionary.atoms(fit.delay, fit.doppler, anywhere=True)
    return energy(measurement.values - fit.echo(atoms), 2)


def refusing_gradients(estimator: Method, fit: Fit) -> Fit:
    """`fit`, on which a backward pass to the link's trainable parts raises an error."""
    link = estimator.link
    if not torch.is_grad_enabled() or not is_trainable(link):
        return fit

    def refuse(gradient: Tensor) -> NoReturn:
        raise NotApplicableError(
            f"{type(estimator).__name__} passes no exact gradient to a pilot or a waveform, since "
            "its search is not differentiated. Train them through wiener, sbl or unrolled_sbl."
        )

    parts = [link.layout.pilot, *link.waveform.parameters()]
    zeros = [zero for part in parts if (zero := 0 * part.real.sum()).requires_grad]
    for zero in zeros:
        zero.register_hook(refuse)
    return replace(fit, gain=fit.gain + sum(zero.to(fit.gain) for zero in zeros))
