"""How a channel's paths go on in time: they turn in phase, drift, die and are born."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from otfs_torch.fading.base import ChannelModel, Draw


@dataclass(frozen=True)
class Motion:
    """The motion of the paths of `model`. An axis that is rounded to whole bins does not drift."""

    model: ChannelModel
    drifts_in_delay: bool = True
    drifts_in_doppler: bool = True

    def moved(self, draw: Draw, rate: np.ndarray, seconds: np.ndarray | float) -> Draw:
        """The paths after `seconds`, for Dopplers that drift at `rate` hertz a second.

        With φ = ∫ ν dt, a gain turns by exp(j2πφ) and a delay moves by −φ / carrier. A path that
        reaches the edge of the model's spread stays there.
        """
        model, rate = self.model, rate * self.drifts_in_doppler
        low, high = (
            np.minimum(model.min_doppler, draw.doppler),
            np.maximum(model.max_doppler, draw.doppler),
        )
        doppler = np.clip(draw.doppler + rate * seconds, low, high)
        drifting = (doppler - draw.doppler) / np.where(rate == 0, np.inf, rate)
        turns = doppler * seconds - (doppler - draw.doppler) * drifting / 2
        delay = draw.delay
        if model.carrier and self.drifts_in_delay:
            delay = np.clip(delay - turns / model.carrier, model.min_delay, model.max_delay)
        gain = draw.gain * np.exp(2j * np.pi * turns)
        return replace(draw, gain=gain, delay=delay, doppler=doppler)

    def at(
        self, time: float, start: float, generation: Callable[[int], Draw], rng: Generator
    ) -> Draw:
        """The paths at `time`, which were `generation(0)` at zero and have aged since `start`.

        A path that dies for the gth time gives its place and its mean power to the same path of
        `generation(g)`. `rng` must be in the same state at every time.
        """
        first, model = generation(0), self.model
        count, mean_life = len(first.delay), model.lifetime or np.inf
        # Enough lives that all paths outlast `time`. More rows leave the earlier ones as they are.
        lives = 1 if model.lifetime is None else int(2 * (time - start) / mean_life) + 40
        spans, rates = rng.uniform(size=(lives, 2, count)).transpose(1, 0, 2)
        deaths = start - mean_life * np.log(spans).cumsum(0)
        past, every = (deaths <= time).sum(0), np.arange(count)
        gain, delay, doppler = (x.copy() for x in (first.gain, first.delay, first.doppler))
        for number in np.unique(past[past > 0]):
            new, own = generation(int(number)), past == number
            same = every[own] % len(new.delay)
            scale = np.sqrt(first.power[own] / np.maximum(new.power[same], 1e-300))
            gain[..., own] = new.gain[..., same] * scale
            delay[own], doppler[own] = new.delay[same], new.doppler[same]
        born = np.where(past > 0, deaths[past - 1, every], 0)
        living = replace(first, gain=gain, delay=delay, doppler=doppler)
        return self.moved(living, model.doppler_rate * (2 * rates[past, every] - 1), time - born)
