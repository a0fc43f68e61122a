"""The loop of expectation maximisation that `Turbo` and `Joint` run.

A round's E step detects and decodes, which gives soft symbols. Its M step fits the paths to the
frame with those symbols for a pilot; `Turbo` states the formula.

Observations here have one batch axis B. The loop's tuned rules are in `turbo_safeguards`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.detectors.base import Detector
from otfs_torch.estimators.base import PathEstimator, fit_instants
from otfs_torch.estimators.soft_symbols import SoftSymbols, soft_symbols
from otfs_torch.estimators.steps import fit_in_steps
from otfs_torch.estimators.turbo_safeguards import (
    Safeguards,
    are_unsure,
    in_phase,
    still_moves,
    with_lower_noise,
)
from otfs_torch.linalg.tensors import any_true, indices_of
from otfs_torch.link.frame_links import link_for
from otfs_torch.link.observation import Observation
from otfs_torch.sensing.instants import Instant
from otfs_torch.sensing.known import KnownFrames, measure_with_data
from otfs_torch.sensing.solvers.fit import Fit


class Settled(NamedTuple):
    """The last `fit`, the `symbols` behind it, and the frames [B] where those cannot be trusted."""

    fit: Fit
    symbols: SoftSymbols
    is_lost: Tensor

    def of_frames(self, frames: Tensor) -> "Settled":
        """The results of some of the batch's frames."""
        return Settled(self.fit[frames], self.symbols.of_frames(frames), self.is_lost[frames])

    def overwritten(self, frames: Tensor, other: "Settled") -> "Settled":
        """These results, with those of `other` in place of the `frames` that it has."""
        return Settled(
            self.fit.overwritten(frames, other.fit),
            self.symbols.overwritten(frames, other.symbols),
            self.is_lost.index_copy(0, frames, other.is_lost),
        )


@dataclass(frozen=True)
class Rounds:
    """Up to `most` rounds with the `linear` detector, and then up to `most` with `detector`.

    The first rounds are linear, since a stronger detector behind a poor estimate locks on to its
    own errors. `estimator` makes the M step.
    """

    estimator: PathEstimator
    linear: Detector
    detector: Detector
    most: int

    def settle(self, start: Fit, first: Fit, seen: Observation) -> Settled:
        """The rounds from the paths `first`. `start` is the estimate that they must improve on."""
        link = self.estimator.link
        guards = Safeguards(self.estimator, self.detector, start.flat_channel(link), seen)
        cautious = guards.cautious
        rough, symbols = self._run(first, None, cautious, cautious.noise_var)
        # In the strong detector's rounds, the assumed noise falls to the true one.
        fit, symbols = self._run(rough, symbols, cautious, seen.noise_var)
        return Settled(fit, symbols, guards.is_lost(fit, symbols))

    def with_earlier(
        self, fit: Fit, first: Fit, seen: Observation, earlier: list[Instant]
    ) -> Settled:
        """One more round from `fit`, whose M step also has the `earlier` measurements.

        `first` is the prediction that the rounds began with.
        """
        own, link = self.estimator.link, link_for(self.estimator.link, seen)
        estimate = fit.flat_channel(own)
        symbols = soft_symbols(link, self.detector, estimate, seen)
        mean = in_phase(link, symbols.mean, estimate, first.flat_channel(own))
        latest = Instant(measure_with_data(own, seen, mean, symbols.errors), 0.0)
        fit = fit_instants(self.estimator, [*earlier, latest], seen, symbols.variance)
        return Settled(fit, symbols._replace(mean=mean), symbols.are_useless(seen.noise_var))

    def _detected(self, fit: Fit, seen: Observation, linear: SoftSymbols) -> SoftSymbols:
        """The symbols of `detector`, but in frames whose `linear` symbols are sure already."""
        own, link = self.estimator.link, link_for(self.estimator.link, seen)
        if not len(frames := indices_of(are_unsure(linear, seen))):
            return linear
        estimate = fit[frames].flat_channel(own)
        found = soft_symbols(link, self.detector, estimate, seen.of_frames(frames))
        return linear.overwritten(frames, found)

    def _run(
        self, fit: Fit, linear: SoftSymbols | None, seen: Observation, least_noise: Tensor | float
    ) -> tuple[Fit, SoftSymbols]:
        """Each frame's last fit and the symbols behind it, after rounds from `fit`.

        These are the linear rounds, or the last ones if the `linear` rounds' symbols are given. A
        frame leaves once it has settled. The noise that the rounds assume starts at
        `seen.noise_var`, and falls with what is left unexplained, down to `least_noise` [B].
        """
        own, link = self.estimator.link, link_for(self.estimator.link, seen)
        least_noise, is_last = torch.as_tensor(least_noise), linear is not None
        detector = self.detector if is_last else self.linear
        frames = torch.arange(len(seen.pilot), device=seen.pilot.device)  # those that go on
        before, latest = torch.full_like(least_noise, torch.inf), None
        fits: list[Fit] = []
        finished: list[Tensor] = []
        for left in reversed(range(self.most)):
            if linear is not None and latest is None:
                symbols = self._detected(fit, seen, linear)
            else:
                symbols = soft_symbols(link, detector, fit.flat_channel(own), seen)  # the E step
            moves = still_moves(symbols, seen, before) & (left > 0)
            known = KnownFrames.of(own, seen, symbols.mean, symbols.errors).stretched(own, fit)
            fit = fit_in_steps(self.estimator, known, fit, seen, ~moves & is_last)  # the M step
            latest = symbols if latest is None else latest.overwritten(frames, symbols)
            seen, has_less_noise = with_lower_noise(link, fit, symbols, seen, least_noise[frames])
            goes_on = moves | has_less_noise
            if not left or not any_true(goes_on):
                break
            before = symbols.errors.power
            if any_true(~goes_on):
                done, rest = indices_of(~goes_on), indices_of(goes_on)
                fits, finished = [*fits, fit[done]], [*finished, frames[done]]
                seen, frames, before, fit = (
                    seen.of_frames(rest),
                    frames[rest],
                    before[rest],
                    fit[rest],
                )
        assert latest is not None
        return Fit.gather([*fits, fit], [*finished, frames]), latest
