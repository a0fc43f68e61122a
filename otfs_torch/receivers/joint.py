"""Estimation, detection and decoding in one loop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.contract.method import Estimator, Receiver
from otfs_torch.contract.reception import Reception
from otfs_torch.core.channel import Channel
from otfs_torch.detectors import EP, LMMSE, TurboEP
from otfs_torch.estimators import RGBL, Fusion
from otfs_torch.estimators.aided import in_parts, paths_of
from otfs_torch.estimators.base import PathEstimator, refusing_gradients
from otfs_torch.estimators.prediction import best_prediction, carried, measured
from otfs_torch.estimators.rounds import Rounds, Settled
from otfs_torch.estimators.turbo import default_detector
from otfs_torch.estimators.turbo_safeguards import can_learn_from_data
from otfs_torch.estimators.wrapped import path_based
from otfs_torch.linalg.tensors import any_true, indices_of, without_autocast
from otfs_torch.link.frame_links import link_for
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received, with_one_batch_axis
from otfs_torch.receivers.coherent import detected
from otfs_torch.receivers.distortion import Distortion, distortion_of
from otfs_torch.receivers.phase import with_phase
from otfs_torch.sensing.instants import Instant
from otfs_torch.sensing.measure import has_earlier_pilot, measure, split_by_instant
from otfs_torch.sensing.reading import NOMINAL_NOISE
from otfs_torch.sensing.solvers.fit import Fit

_CORRECTIONS = 3  # how often the radio's distortion is read anew
_INSTANTS_KEPT = 3  # the earlier pilots and data frames that a fit uses
_ROUNDS_WITH_EARLIER = 3
_STUCK = 0.15  # symbols of a higher mean variance get a second attempt
_SURE = 0.02  # symbols of a lower mean variance need no further round with the earlier frames


@dataclass(frozen=True)
class _Frames:
    """What is known of some frames with one batch axis, once they have been received.

    Attributes:
        fit: the paths at the data's time.
        seen: the frames without their `distortion`, and without a pilot that was sent earlier.
        found: the outcome of the rounds, if the link's data can be learned from.
        earlier: the measurements before these frames, oldest first.
    """

    fit: Fit
    distortion: Distortion
    seen: Observation
    found: Settled | None
    earlier: list[Instant]

    def instants(self, link: Link, elapsed: float) -> list[Instant]:
        """The measurements up to these frames, as seen from `elapsed` frames later.

        If no time has passed, the next frames are no successors of these, and get none.
        """
        if self.found is None or not elapsed:
            return []
        latest = measured(link, self.seen, self.found.symbols, self.found.is_lost)
        return [Instant(x.measurement, x.time - elapsed) for x in (*self.earlier, latest)]


def _is_above_noise(link: Link, seen: Observation) -> Tensor:
    """The frames [B] whose data is received with more power than the noise.

    In the others, `RGBL` can fit huge gains to the noise, behind which the symbols only seem surer.
    """
    received = Received.data(link, seen)
    return received.power_on_data(link_for(link, seen).layout) > 2 * received.noise_var


def _fusion(link: Link) -> Fusion:
    fusion = Fusion(link).requires_grad_(False)
    # In single precision its rounding depends on the batch, and the rounds magnify that.
    fusion.network.double()
    return fusion


class Joint(Receiver):
    """Estimates, detects and decodes in turns, on any link and with nothing to tune.

    The model of a frame on the air is r[t] = exp(jφ[t]) · (H(θ)(g · p + x))[t] + n[t], with the
    paths θ, the pilot p, its gain g, the unknown symbols x, a wandering phase φ and noise of the
    variance σ². It is no one paper's algorithm. Each frame goes through these steps:

    1. `Fusion` estimates θ from the pilot. A frame without one carries the previous θ forward.
    2. Rounds of detection, decoding and fitting follow, as in `Turbo`, with `Fusion` for the fit.
       Where there are earlier frames, they may start from `Newton`'s prediction instead.
       If the symbols stay unsure, the rounds run again, from the surer of their own result and
       that of `Turbo`'s rounds.
    3. φ, g and σ² are read off the detected frame. Where one clearly differs from what the
       observation states, the frame is corrected, and step 2 runs again.
    4. θ is fitted to this frame and to the latest three earlier pilots or data frames together,
       in up to three more rounds.
    5. `EP` detects with the result, or `TurboEP` if the link has a code.

    A frame whose symbols stay unknown keeps the estimate of step 1. The reception's channel
    includes φ, and that channel's `paths` are θ. No gradient passes through it.

    Args:
        link: the link.
        rounds: the most rounds with `LMMSE` in step 2, and again the most with `EP`.
        estimator: a path-based estimator to take the place of `Fusion`, as `Turbo` takes one.

    Example:
        It follows an oscillator's phase within the frame, which no set of paths can:

        >>> import otfs_torch as ot
        >>> noisy = "impairments=[phase_noise]", "impairments.phase_noise.linewidth=20"
        >>> experiment = ot.benchmark.Experiment("zak_superimposed", *noisy)
        >>> frames, link = experiment.simulator.draw(2), experiment.link
        >>> seen = frames.observe(7, 20)
        >>> joint, turbo = Joint(link)(seen).channel, ot.estimators.Turbo(link)(seen)
        >>> bool((frames.nmse(joint) < frames.nmse(turbo) / 2).all())
        True
    """

    is_stateless = True
    _batch_divisor = 8

    def __init__(self, link: Link, rounds: int = 8, estimator: Estimator | None = None) -> None:
        super().__init__(link)
        self.rounds = checks.whole("rounds", rounds)
        self.estimator = _fusion(link) if estimator is None else path_based(link, estimator)
        self._sbl = RGBL(link)
        self._linear = LMMSE(link, tolerance=0.1)
        self._mild, self._strong = default_detector(link), EP(link, rounds=4, tolerance=0.1)
        self._detector = EP(link) if link.code is None else TurboEP(link)
        self.uses_decoder = self._detector.uses_decoder

    @property
    def _rounds(self) -> Rounds:
        # Behind a superimposed pilot, a faded frame's first rounds can gain very slowly.
        is_patient = not self.link.overhead
        return Rounds(self.estimator, self._linear, self._strong, self.rounds, is_patient)

    def _settled(self, start: Fit, first: Fit, seen: Observation) -> Settled:
        """The rounds of step 2 from the paths `first`, which must improve on `start`."""
        return self._rounds.settle(start, first, seen, partial(paths_of, self.estimator))

    def forward(self, seen: Observation) -> Reception:
        """The reception of frames that each start a sequence. Its channel is the pilot's."""
        return self._received(seen, None)[0].after(-seen.timing.pilot_age)

    def receive(self, seen: Observation, state: Any) -> tuple[Reception, Any]:
        """The channel, the logits and any message of this data frame, and the state for the next.

        The final detection runs only once the logits, the bits or the message are asked for.
        """
        if type(self).forward is not Joint.forward:  # a subclass's own must not be passed by
            return super().receive(seen, state)
        return self._received(seen, state)

    @without_autocast
    def _received(
        self, seen: Observation, state: list[_Frames] | None
    ) -> tuple[Reception, list[_Frames]]:
        link, batch = self.link, Received.data(self.link, seen).batch_shape
        if state is None and not seen.timing.has_pilot:
            raise ValueError("A sequence must start with a pilot.")
        if state and (count := sum(len(x.seen.pilot) for x in state)) != batch.numel():
            raise ValueError(f"The state is of {count} sequences, but seen has {batch.numel()}.")
        with torch.no_grad():
            flat = with_one_batch_axis(link, seen)
            parts = [flat.of_frames(x) for x in in_parts(link, flat)]
            pasts: Sequence[_Frames | None] = state or [None] * len(parts)
            state = [self._next(*pair) for pair in zip(parts, pasts, strict=True)]
        fit = Fit.join([x.fit for x in state])
        distortion = Distortion.join([x.distortion for x in state])
        channel = refusing_gradients(self, fit).channel(link, batch)
        if any_true(distortion.phase != 0):
            channel = with_phase(channel, link.waveform, distortion.phase.view(*batch, -1))
        return self._reception(channel, fit, distortion.removed_from(link, flat)), state

    def _reception(self, channel: Channel, fit: Fit, corrected: Observation) -> Reception:
        """Step 5, for the paths `fit` of `channel` and the frames without their distortion."""

        @cache
        def detection() -> Reception:
            estimate = Reception(fit.flat_channel(self.link))
            return detected(self.link, self._detector, estimate, corrected)

        @torch.no_grad()
        def part(name: str) -> Tensor | None:
            values = getattr(detection(), name)
            return None if values is None else values.reshape(*channel.batch_shape, -1)

        parts = {name: partial(part, name) for name in ("logits", "bits", "message")}
        return Reception(channel, **parts)

    def _next(self, seen: Observation, past: _Frames | None) -> _Frames:
        """Steps 1 to 4."""
        link, elapsed = self.link, seen.timing.elapsed * self.link.waveform.doppler_resolution
        now, pilots = split_by_instant(link, seen)
        if past is None or seen.timing.has_pilot:
            start = self._from_pilot(self.estimator, seen)
        else:
            start = carried(link, past.fit, now, elapsed)
        if not can_learn_from_data(link):
            return _Frames(start, Distortion.none(link, now), now, None, [])
        earlier = [*(past.instants(link, elapsed) if past else []), *pilots]
        earlier = sorted(earlier, key=lambda instant: instant.time)[-_INSTANTS_KEPT:]
        first = best_prediction(link, start, now, self._before_data(now, earlier))
        found = self._settled(start, first, now)
        if seen.timing.has_pilot:
            found = self._second_attempt(start, found, seen, now)
        start, found, distortion = self._corrected(start, found, now)
        now = distortion.removed_from(link, now)
        if earlier:
            found = self._with_earlier(found, first, now, earlier)
        return _Frames(Fit.where(found.is_lost, start, found.fit), distortion, now, found, earlier)

    def _from_pilot(self, estimator: PathEstimator, seen: Observation) -> Fit:
        """The paths that `estimator` finds in the pilot of `seen`, at the time of its data."""
        link, fit = self.link, paths_of(estimator, seen)
        if not has_earlier_pilot(link, seen):
            return fit
        return carried(link, fit, seen, seen.timing.pilot_age * link.waveform.doppler_resolution)

    def _before_data(self, seen: Observation, earlier: list[Instant]) -> list[Instant]:
        """The measurements that a prediction of the channel rests on.

        They include any pilot in `seen`. Earlier frames alone could predict a channel that is
        turned by 90°, and QAM symbols would look no less sure behind that.
        """
        if not (earlier and seen.timing.has_pilot):
            return earlier
        return [*earlier, Instant(measure(self.link, seen, NOMINAL_NOISE), 0.0)]

    def _second_attempt(
        self, start: Fit, found: Settled, seen: Observation, now: Observation
    ) -> Settled:
        """`found`, or the result of further rounds in frames whose symbols those leave surer.

        Behind a weak pilot, `Fusion` keeps too few paths, and its rounds can stay stuck there. So
        the further rounds start where those of `Turbo` end, if that has the surer symbols. `now` is
        `seen` without a pilot that was sent earlier.
        """
        is_stuck = (found.symbols.variance > _STUCK) & _is_above_noise(self.link, now)
        if not len(frames := indices_of(is_stuck)):
            return found
        stuck, now, sbl = found.of_frames(frames), now.of_frames(frames), self._sbl
        first = self._from_pilot(sbl, seen.of_frames(frames))
        turbos = replace(self._rounds, estimator=sbl, detector=self._mild)
        other, symbols = turbos.unchecked(first, now)
        is_ahead = stuck.is_lost | (symbols.variance < stuck.symbols.variance)
        again = self._settled(start[frames], Fit.where(is_ahead, other, stuck.fit), now)
        is_surer = stuck.is_lost | (again.symbols.variance < stuck.symbols.variance)
        if not len(kept := indices_of(is_surer & ~again.is_lost)):
            return found
        return found.overwritten(frames[kept], again.of_frames(kept))

    def _corrected(
        self, start: Fit, found: Settled, seen: Observation
    ) -> tuple[Fit, Settled, Distortion]:
        """Step 3: `start` and `found` once more without the radio's distortion, and that itself."""
        link, distortion = self.link, Distortion.none(self.link, seen)
        frames, latest = torch.arange(len(seen.pilot), device=seen.pilot.device), found
        for _ in range(_CORRECTIONS):
            new, has_changed = distortion_of(
                link, seen.of_frames(frames), latest, distortion[frames]
            )
            if not any_true(has_changed):
                break
            changed = indices_of(has_changed)
            frames, new = frames[changed], new[changed]
            corrected = new.removed_from(link, seen.of_frames(frames))
            if seen.timing.has_pilot:
                start = start.overwritten(frames, paths_of(self.estimator, corrected))
            latest = self._settled(start[frames], latest.fit[changed], corrected)
            found = found.overwritten(frames, latest)
            distortion = distortion.overwritten(frames, new)
        return start, found, distortion

    def _with_earlier(
        self, found: Settled, first: Fit, seen: Observation, earlier: list[Instant]
    ) -> Settled:
        """Step 4. It is repeated in frames whose symbols are still unsure."""
        was_lost, frames = found.is_lost, torch.arange(len(seen.pilot), device=seen.pilot.device)
        for _ in range(_ROUNDS_WITH_EARLIER):
            own = [instant.of_frames(frames) for instant in earlier]
            again = self._rounds.with_earlier(
                found.fit[frames], first[frames], seen.of_frames(frames), own
            )
            found = found.overwritten(frames, again)
            is_unsure = (again.symbols.variance > _SURE) & ~(again.is_lost | was_lost[frames])
            if not any_true(is_unsure):
                break
            frames = frames[is_unsure]
        return found._replace(is_lost=found.is_lost | was_lost)
