"""What the estimators share that take detected data for a pilot."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.contract.method import Estimator
from otfs_torch.contract.reception import Reception
from otfs_torch.core.channel import Channel
from otfs_torch.detectors.base import Detector
from otfs_torch.estimators.base import PathEstimator
from otfs_torch.estimators.prediction import carried, measured
from otfs_torch.estimators.soft_symbols import soft_symbols
from otfs_torch.estimators.wrapped import path_based
from otfs_torch.link.frame_links import link_for
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Timing, with_one_batch_axis
from otfs_torch.sensing.instants import Instant
from otfs_torch.sensing.measure import has_earlier_pilot, split_by_instant
from otfs_torch.sensing.solvers.fit import Fit

_FRAMES_KEPT = 2  # earlier data frames that a fit uses, besides the latest pilot
_BINS_AT_ONCE = 2**16  # over the frames and the pairs of antennas


def paths_of(estimator: PathEstimator, seen: Observation) -> Fit:
    """The paths of `estimator(seen)`. A subclass's own `forward` must not be passed by."""
    if type(estimator).forward is PathEstimator.forward:
        return estimator.fit(seen)
    paths = estimator(seen).paths
    return estimator.fit(seen) if paths is None else Fit.of(estimator.link, paths)


def in_parts(link: Link, seen: Observation) -> list[Tensor]:
    """The indices of the frames `seen`, in parts so small that the memory of a fit is bounded."""
    each = link.grid.size * link.tx_antennas * link.rx_antennas
    everyone = torch.arange(len(seen.pilot), device=seen.pilot.device)
    return list(everyone.split(max(1, _BINS_AT_ONCE // each)))


@dataclass(frozen=True)
class _Past:
    """The previous data frame's paths `fit`, and what was received since the latest pilot.

    That is the `instants` up to that frame, or else the frame `with_pilot`, which is measured only
    if a frame without a pilot follows.
    """

    fit: Fit
    instants: tuple[Instant, ...] = ()
    with_pilot: Observation | None = None


@dataclass(frozen=True)
class _AtPilot:
    """The frame `seen` that had a pilot, and the `channel` that `forward` made of it."""

    channel: Channel
    seen: Observation


class AidedEstimator(Estimator):
    """Fits paths to the pilot, and then again to the detected data. A subclass defines `_refit`.

    Every pilot starts afresh. A pilot that was sent before its data is a measurement at an instant
    of its own. In a frame without a pilot, the previous frame's channel is carried forward, and
    fitted again to this frame's data, the two frames before it and the latest pilot. A frame whose
    symbols stay unknown keeps the channel that was carried forward, and later fits ignore it.
    """

    has_memory = False

    def __init__(self, link: Link, estimator: Estimator, rounds: int, detector: Detector) -> None:
        super().__init__(link)
        self.estimator = path_based(link, estimator)
        self.rounds = checks.whole("rounds", rounds, 0)
        self.detector = detector

    def _learns_from_data(self) -> bool:
        return self.rounds > 0

    def _refit(self, start: Fit, seen: Observation, earlier: list[Instant]) -> tuple[Fit, Tensor]:
        """The paths at the data's time, and the frames [B] in which `start` is the safer estimate.

        Args:
            start: the paths at the data's time, as known without the data.
            seen: frames with one batch axis. Any pilot in them has the data's time.
            earlier: the measurements from before that time.
        """
        raise NotImplementedError

    def _refit_in_parts(
        self, start: Fit, seen: Observation, earlier: list[Instant]
    ) -> tuple[Fit, Tensor]:
        fits, lost = zip(
            *(
                self._refit(
                    start[x], seen.of_frames(x), [instant.of_frames(x) for instant in earlier]
                )
                for x in in_parts(self.estimator.link, seen)
            ),
            strict=True,
        )
        return Fit.join(list(fits)), torch.cat(lost)

    def forward(self, seen: Observation) -> Channel:
        inner, age = self.estimator, seen.timing.pilot_age
        if not self._learns_from_data():
            return inner(seen)
        if not (has_earlier_pilot(inner.link, seen) and inner.link.layout.shares_frame):
            return inner.to_channel(self._from_pilot(seen), seen)
        # The pilot lies in an earlier frame, among data that tell of the channel too.
        first = replace(seen, data=None, layout=None, timing=Timing())
        second = replace(seen, timing=Timing(age, age, has_pilot=False))
        past = self._next_frame(second, _Past(self._from_pilot(first), with_pilot=first))
        return inner.to_channel(past.fit, seen).after(-age)

    def receive(self, seen: Observation, state: Any) -> tuple[Reception, Any]:
        """The channel of this data frame, and what a following frame without a pilot needs."""
        if seen.timing.has_pilot or state is None:
            reception = super().receive(seen, None)[0]
            assert reception.channel is not None
            return reception, _AtPilot(reception.channel, seen)
        if isinstance(state, _AtPilot):
            channel = state.channel
            if channel.paths is None or not self._learns_from_data():
                channel = channel.after(seen.timing.elapsed)
                return Reception(channel), replace(state, channel=channel)
            state = _Past(Fit.of(self.estimator.link, channel.paths), with_pilot=state.seen)
        past = self._next_frame(seen, state)
        return Reception(self.estimator.to_channel(past.fit, seen)), past

    def _from_pilot(self, seen: Observation) -> Fit:
        """The paths at the pilot's time."""
        inner, flat = self.estimator, with_one_batch_axis(self.estimator.link, seen)
        latest, earlier = split_by_instant(inner.link, flat)
        if not earlier:
            return self._from_one_instant(flat)
        start, sent_at = paths_of(inner, flat), earlier[0].time
        fit, is_lost = self._refit_in_parts(start.after(-sent_at), latest, earlier)
        return Fit.where(is_lost, start, fit.after(sent_at))

    def _from_one_instant(self, seen: Observation) -> Fit:
        """The paths of frames with one batch axis, whose pilot and data have the same time."""
        start = paths_of(self.estimator, seen)
        fit, is_lost = self._refit_in_parts(start, seen, [])
        return Fit.where(is_lost, start, fit)

    def _next_frame(self, seen: Observation, past: _Past) -> _Past:
        """What is known after `seen`, a frame without a pilot."""
        link = self.estimator.link
        elapsed = seen.timing.elapsed * link.waveform.doppler_resolution
        earlier = [Instant(x.measurement, x.time - elapsed) for x in self._instants(past)]
        flat = replace(with_one_batch_axis(link, seen), timing=Timing(has_pilot=False))
        start = carried(link, past.fit, flat, elapsed)
        fit, is_lost = self._refit_in_parts(start, flat, earlier)
        latest, is_lost = self._measured(fit, flat, is_lost)
        kept = earlier[0], *[*earlier[1:], latest][-_FRAMES_KEPT:]
        return _Past(Fit.where(is_lost, start, fit), kept)

    def _instants(self, past: _Past) -> tuple[Instant, ...]:
        if past.with_pilot is None:
            return past.instants
        link = self.estimator.link
        flat, earlier = split_by_instant(link, with_one_batch_axis(link, past.with_pilot))
        return *earlier, self._measured(past.fit, flat)[0]

    def _measured(
        self, fit: Fit, seen: Observation, is_lost: Tensor | bool = False
    ) -> tuple[Instant, Tensor]:
        """`seen` with its soft symbols for a pilot, and the frames [B] that count for nothing."""
        link = self.estimator.link
        symbols = soft_symbols(link_for(link, seen), self.detector, fit.flat_channel(link), seen)
        is_lost = symbols.are_useless(seen.noise_var) | is_lost
        return measured(link, seen, symbols, is_lost), is_lost
