"""The loop of expectation maximisation that `Turbo` and `Joint` run.

A round's E step detects and decodes, which gives soft symbols. Its M step fits the paths to the
frame with those symbols for a pilot; `Turbo` states the formula.

Observations here have one batch axis B. The loop's tuned rules are in `turbo_safeguards`.
"""

from collections.abc import Callable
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


class _Stage(NamedTuple):
    """Rounds with one `detector`, which assume no less noise than `least_noise` [B].

    A frame's last fit is an accurate one only if the stage `is_last`.
    """

    detector: Detector
    least_noise: Tensor | float
    is_last: bool


@dataclass(frozen=True)
class Rounds:
    """Up to `most` rounds with the `linear` detector, and then up to `most` with `detector`.

    The first rounds are linear, since a stronger detector behind a poor estimate locks on to its
    own errors. `estimator` makes the M step. A frame leaves the later rounds at once if `detector`
    hardly changes its symbols, but with `is_patient` it always gets a second such round.
    """

    estimator: PathEstimator
    linear: Detector
    detector: Detector
    most: int
    is_patient: bool = False

    def settle(
        self, start: Fit, first: Fit, seen: Observation, from_pilot: Callable[[Observation], Fit]
    ) -> Settled:
        """The rounds from the paths `first`. `start` is the estimate that they must improve on.

        If `seen` has a pilot, `start` is `from_pilot(seen)`.
        """
        guards = self._guards(start, seen)
        fit, symbols = self._run(first, guards.cautious, seen)
        return Settled(fit, symbols, guards.is_lost(fit, symbols, from_pilot))

    def unchecked(self, start: Fit, seen: Observation) -> tuple[Fit, SoftSymbols]:
        """The last fit of the rounds from `start` and its symbols, whether or not they are lost."""
        return self._run(start, self._guards(start, seen).cautious, seen)

    def with_earlier(
        self, fit: Fit, first: Fit, seen: Observation, earlier: list[Instant]
    ) -> Settled:
        """One more round from `fit`, whose M step also has the `earlier` measurements.

        `first` is the prediction that the rounds began with.
        """
        own, link = self.estimator.link, link_for(self.estimator.link, seen)
        symbols = self._symbols(self.detector, fit, seen)
        mean = in_phase(link, symbols.mean, fit.flat_channel(own), first.flat_channel(own))
        latest = Instant(measure_with_data(own, seen, mean, symbols.errors), 0.0)
        fit = fit_instants(self.estimator, [*earlier, latest], seen, symbols.variance)
        return Settled(fit, symbols._replace(mean=mean), symbols.are_useless(seen.noise_var))

    def _guards(self, start: Fit, seen: Observation) -> Safeguards:
        return Safeguards(self.estimator.link, self.detector, start, seen)

    def _symbols(self, detector: Detector, fit: Fit, seen: Observation) -> SoftSymbols:
        """The E step."""
        own = self.estimator.link
        return soft_symbols(link_for(own, seen), detector, fit.flat_channel(own), seen)

    def _run(self, fit: Fit, cautious: Observation, seen: Observation) -> tuple[Fit, SoftSymbols]:
        """Both stages from `fit`. The assumed noise falls from that of `cautious` to `seen`'s."""
        symbols = self._symbols(self.linear, fit, cautious)
        never = torch.full_like(symbols.errors.power, torch.inf)
        linear = _Stage(self.linear, cautious.noise_var, is_last=False)
        fit, symbols = self._repeated(linear, fit, symbols, never, cautious)
        before = never if self.is_patient else symbols.errors.power
        if len(frames := indices_of(are_unsure(symbols, cautious))):
            strong = self._symbols(self.detector, fit[frames], cautious.of_frames(frames))
            symbols = symbols.overwritten(frames, strong)
        last = _Stage(self.detector, seen.noise_var, is_last=True)
        return self._repeated(last, fit, symbols, before, cautious)

    def _repeated(
        self, stage: _Stage, fit: Fit, symbols: SoftSymbols, before: Tensor, seen: Observation
    ) -> tuple[Fit, SoftSymbols]:
        """Each frame's last fit and the symbols behind it, after the rounds of a `stage`.

        They begin with the M step from `fit` on `symbols`. `before` [B] is the power of the errors
        of the previous round's symbols. A frame leaves once it has settled. The noise that the
        rounds assume starts at `seen.noise_var`, and falls with what is left unexplained.
        """
        own, link = self.estimator.link, link_for(self.estimator.link, seen)
        least_noise, latest = torch.as_tensor(stage.least_noise), symbols
        frames = torch.arange(len(seen.pilot), device=seen.pilot.device)  # those that go on
        fits: list[Fit] = []
        finished: list[Tensor] = []
        for left in reversed(range(self.most)):
            moves = still_moves(symbols, seen, before) & (left > 0)
            known = KnownFrames.of(own, seen, symbols.mean, symbols.errors)
            is_final = ~moves & stage.is_last
            fit = fit_in_steps(self.estimator, known, fit, seen, is_final)  # the M step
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
            symbols = self._symbols(stage.detector, fit, seen)
            latest = latest.overwritten(frames, symbols)
        return Fit.gather([*fits, fit], [*finished, frames]), latest
