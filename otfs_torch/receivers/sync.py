"""Finds the frames of a capture, and each one's timing, frequency offset and clock."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from otfs_torch.detectors.lmmse import LMMSE
from otfs_torch.estimators.newton import Newton
from otfs_torch.linalg.tensors import energy, power
from otfs_torch.link import preamble
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.link.samples import frame_samples, from_samples, to_samples
from otfs_torch.receivers.capture import Capture, Place
from otfs_torch.receivers.levels import OVERSHOOT, Calibration
from otfs_torch.receivers.search import Search
from otfs_torch.sensing.measure import measure
from otfs_torch.sensing.reading import NOMINAL_NOISE
from otfs_torch.sensing.solvers.least_squares import echo_of

_SUBCARRIERS = 5  # the largest frequency offset, either way
_MOST_TRIES = 6  # along each axis, to bring all paths within the spread
_CLEAR = 0.25  # of the decision error of garbage: below it, no other place need be tried
_WEAKEST_DB = -25  # against the strongest path, for a path to set the timing
# In noise variances: what noise alone seldom gives a path, what it lets one more path explain, and
# what it seldom lets one place explain beyond another.
_SURE_PATH, _COST_OF_A_PATH, _SURELY_BETTER = 15, 8, 20
_CLOCKS = (-40e-6, 0.0, 40e-6)
_DRIFT_MATTERS = 4096  # samples in a frame


class Synchroniser:
    """For `link`'s frames with `prefix` samples before each, and maybe a preamble before that.

    A search gives the strongest path of a frame. The frame's start and frequency are then moved
    until the pilot's fit is best, and so that the first path has no delay and the Dopplers are
    centred. A pilot repeats itself from symbol to symbol and from subcarrier to subcarrier, so
    without a preamble the data chooses among those places.
    """

    def __init__(self, link: Link, capture: Capture, prefix: int, has_preamble: bool) -> None:
        waveform = link.layout.waveform
        if link.tx_antennas > 1 and not has_preamble:
            raise ValueError("With several transmit antennas, sync=true needs preamble=true.")
        self._link, self._capture, self._prefix = link, capture, prefix
        self._count = prefix + frame_samples(waveform)
        self._lead = (preamble.LENGTH + preamble.QUIET) * has_preamble
        # A point pilot is one pulse a symbol, so this offset leaves it as it is.
        repeat = 1 / (waveform.grid.delay_bins + waveform.symbol_prefix)
        reach = min(_SUBCARRIERS / waveform.grid.delay_bins, 0.5)
        template = (
            preamble.samples()
            if has_preamble
            else to_samples(waveform, link.layout.pilot, prefix)[0]
        )
        self._aliases = [0.0]
        if link.layout.points and not has_preamble:
            most = round(reach / repeat)
            self._aliases = [repeat * i for i in sorted(range(-most, most + 1), key=abs)]
            reach = repeat / 2
        self._search = Search(capture, template.numpy(), reach, self._lead + self._count)
        self._bin = link.waveform.doppler_resolution * link.grid.delay_resolution
        self._newton = Newton(link, max_paths=12, overshoot=OVERSHOOT)

    def frames(self, places: Sequence[Place]) -> Tensor:
        """The frames [places, rx, M, columns] at nearby `places`, as an observation holds them."""
        samples = torch.from_numpy(self._capture.stretches(places, self._count))
        return self._link.layout.as_seen(from_samples(self._link.layout.waveform, samples))

    def _moved(self, place: Place, delay: float = 0.0, doppler: float = 0.0) -> Place:
        """So that what was at this delay and Doppler, in bins, comes to zero."""
        start = place.start + delay * self._capture.ratio
        return replace(place, start=start, offset=place.offset + doppler * self._bin)

    def _seen(self, places: Sequence[Place]) -> Observation:
        frames = self.frames(places)
        frames = (frames / frames.abs().max().clamp_min(1e-300)).to(torch.complex64)
        return Calibration(self._link, frames, None).rough()

    def _explained(self, places: Sequence[Place], newton: Newton | None = None) -> Tensor:
        """How well paths within the spread explain the pilot at each place: more is better."""
        seen = self._seen(places)
        measurement = measure(self._link, seen)
        fit = (newton or self._newton).fit_paths(measurement)
        echo = energy(measurement.values, 2) - energy(
            measurement.values - echo_of(measurement, fit), 2
        )
        return echo / measurement.noise.median() - _COST_OF_A_PATH * (fit.gain != 0).sum((1, 2, 3))

    def _within_spread(self, place: Place) -> Place:
        spread = self._link.spread

        def tries(low: float, high: float) -> np.ndarray:
            return np.linspace(low, high, min(math.ceil(high - low) + 1, _MOST_TRIES))

        delays, dopplers = tries(0, spread.max_delay), tries(spread.min_doppler, spread.max_doppler)
        places = [self._moved(place, -d, -v) for d in delays for v in dopplers]
        return places[int(self._explained(places).argmax())]

    def _centred(self, place: Place) -> Place:
        link, measurement = self._link, measure(self._link, self._seen([place]), NOMINAL_NOISE)
        fit = self._newton.fit_paths(measurement)
        strength = power(fit.gain[0]).mean((0, 1))
        counts = strength >= max(
            strength.max() * 10 ** (_WEAKEST_DB / 10), _SURE_PATH * measurement.noise[0]
        )
        if not counts.any():
            return place
        delay, doppler = fit.delay[0, counts], fit.doppler[0, counts]
        centre = doppler.min() + doppler.max() - link.spread.min_doppler - link.spread.max_doppler
        return self._moved(place, float(delay.min()), float(centre) / 2)

    def _decision_errors(self, places: Sequence[Place]) -> Tensor:
        """How far the equalised data lies from the constellation: about one for garbage."""
        link, seen = self._link, self._seen(places)
        found = LMMSE(link, tolerance=0.2, iterations=20)(self._newton(seen), seen)
        symbols = link.layout.on_data(found.scaled).flatten(1)
        symbols = symbols / power(symbols).mean(-1, True).sqrt().clamp_min(1e-20)
        nearest = link.constellation.map(link.constellation.decide(symbols))
        return power(symbols - nearest).mean(-1) * (link.constellation.order - 1)

    def _chosen(self, rivals: list[Place], before: Place | None) -> Place:
        """The place of the frame that `rivals` point to. `before` is that of the frame before."""
        best = self._centred(self._within_spread(rivals[0]))
        if self._lead:
            return best
        expected = before.offset if before else 0.0
        aliases = sorted(self._aliases, key=lambda alias: abs(best.offset + alias - expected))
        places = [replace(best, offset=best.offset + alias) for alias in aliases]
        if not self._link.layout.shares_frame:  # only a fractional delay tells them apart
            fits = self._explained(places)
            chosen = places[int(fits.argmax()) if fits.max() > fits[0] + _SURELY_BETTER else 0]
        elif self._decision_errors(places[:1])[0] < _CLEAR:
            chosen = places[0]
        else:
            symbol = (
                self._capture.ratio
                * frame_samples(self._link.waveform)
                / self._link.grid.doppler_bins
            )
            apart = [
                (rival.start - rivals[0].start, rival.offset - rivals[0].offset) for rival in rivals
            ]
            if self._link.layout.points:
                apart = [(symbol * i, 0.0) for i in {round(start / symbol) for start, _ in apart}]
            groups = (
                [Place(x.start + start, x.offset + offset) for x in places]
                for start, offset in apart
            )
            tried = [
                (float(error), x)
                for own in groups
                for error, x in zip(self._decision_errors(own), own, strict=True)
            ]
            chosen = min(tried, key=lambda entry: entry[0])[1]
        return best if chosen == best else self._centred(chosen)

    def _first_whole(self, place: Place) -> Place:
        """In a capture that starts inside a frame, its pulses run on into the next frame's."""
        if not self._link.layout.shares_frame or (error := self._decision_errors([place])) < _CLEAR:
            return place
        rivals = self._search.next_rivals(0)
        other = self._chosen(rivals, None) if rivals else place
        return other if self._decision_errors([other]) < 0.7 * error else place

    def _with_clock(self, place: Place) -> Place:
        """A long frame drifts by a good part of a sample, which blurs its pilot."""
        if self._count < _DRIFT_MATTERS:
            return place
        half = self._count * self._capture.ratio / 2
        places = [Place(place.start - clock * half, place.offset, clock) for clock in _CLOCKS]
        echoes = self._explained(
            places, Newton(self._link, max_paths=1, overshoot=OVERSHOOT)
        ).numpy()
        bend, slope, _ = np.polyfit(_CLOCKS, echoes, 2)
        clock = float(np.clip(-slope / (2 * bend), -1e-4, 1e-4)) if bend < 0 else 0.0
        return self._centred(Place(place.start - clock * half, place.offset, clock))

    @torch.no_grad()
    def places(self) -> Iterator[Place]:
        """Of each whole frame, in order."""
        ratio, before = self._capture.ratio, None
        slack = self._prefix + self._link.spread.window.delays[-1] + 4
        earliest = -self._count if not self._lead else -slack
        while rivals := self._search.next_rivals(earliest):
            rivals = [self._moved(rival, self._lead) for rival in rivals]
            place = self._chosen(rivals, before)
            if earliest < -slack and place.start < self._count * ratio:
                place = self._first_whole(place)
            place = self._with_clock(place)
            end = place.start / ratio + self._count
            if place.start / ratio > -self._prefix - 1 and end < self._capture.length / ratio + 2:
                before = place
                yield place
            earliest = max(round(end) - slack, earliest + slack)
