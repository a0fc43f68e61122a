"""What every channel model provides, and how its paths' gains and Dopplers are drawn."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from otfs_torch.arguments import checks
from otfs_torch.arguments.options import RemembersOptions

SPEED_OF_LIGHT = 299_792_458.0
MOST_PATHS = 10**7  # of one channel


@dataclass(frozen=True)
class Draw:
    """One frame's paths, each array [P].

    Attributes:
        gain: complex. A model may also give [rx, tx, P], for the link's antennas. An axis of
            length one then holds for all antennas on its side.
        delay: seconds.
        doppler: hertz.
        power: each path's mean power.
        rayleigh: whether a path's magnitude fades, or only its phase is random.
        identity: for a model with a finite set of channels, which one this is.
        shared_doppler: the part of `doppler` that all of the paths share, in hertz.
        steering: [2, P], for linear arrays: the turns by which a path's phase grows from one
            receive antenna to the next, and from one transmit antenna to the next.
    """

    gain: np.ndarray
    delay: np.ndarray
    doppler: np.ndarray
    power: np.ndarray
    rayleigh: np.ndarray
    identity: int | None = None
    shared_doppler: float | np.ndarray = 0.0
    steering: np.ndarray | None = None


@dataclass(frozen=True)
class Usage:
    """What a link asks of a channel. Times are in seconds, on the clock of a frame's paths.

    Attributes:
        antennas: (rx, tx).
        bandwidth: in hertz, one over a delay bin.
        band_centre, expansion: as for a `Waveform`.
        frame: the times of a frame's first and last sample.
        sequence: the same for a whole sequence, with a pilot that leads it.
    """

    antennas: tuple[int, int]
    bandwidth: float
    band_centre: float
    expansion: float
    frame: tuple[float, float]
    sequence: tuple[float, float]


class ChannelModel(RemembersOptions):
    """A distribution of channels. A subclass states its spread, and defines `draw`.

    Attributes:
        name: its label on a board.
        min_delay, max_delay: no path's delay lies outside, in seconds.
        min_doppler, max_doppler: no path's Doppler lies outside, in hertz.
        doppler_rate: over time, each Doppler drifts at a rate of its own within ± this, in Hz/s.
        lifetime: a path's mean life in seconds, after which a new one takes its place.
        carrier: in hertz, if it has one. A path's delay then drifts by −doppler / carrier.
        is_echo: whether paths go out and back, so that a delay is twice a range.
        is_consecutive: whether a sequence is made of recorded snapshots, as a `PathList`'s is.
        is_recorded: whether each frame has paths of its own, which hold for that frame alone.
        has_arrays: whether its antennas' gains are related, as an array's are.

    Example:
        >>> class LineOfSight(ChannelModel):
        ...     def draw(self, rng, split, index):
        ...         return faded(rng, np.zeros(1), self.jakes_dopplers(rng, 1), np.ones(1))
        >>> LineOfSight("los", 0, 500).draw(np.random.default_rng(0), "test", 0).delay
        array([0.])
    """

    min_delay = 0.0
    doppler_rate = 0.0
    lifetime: float | None = None
    carrier: float | None = None
    is_echo = False
    is_consecutive = False
    is_recorded = False
    has_arrays = False

    def __init__(
        self, name: str, max_delay: float, max_doppler: float, min_doppler: float | None = None
    ) -> None:
        self.name, self.max_delay, self.max_doppler = name, max_delay, max_doppler
        self.min_doppler = -max_doppler if min_doppler is None else min_doppler

    def set_motion(
        self, doppler_rate: float = 0.0, lifetime: float | None = None, carrier: float | None = None
    ) -> None:
        """Check and set the model's `doppler_rate`, `lifetime` and `carrier`."""
        self.doppler_rate = checks.number("doppler_rate", doppler_rate, 0)
        self.lifetime = None if lifetime is None else checks.positive("lifetime", lifetime)
        self.carrier = None if carrier is None else checks.positive("carrier", carrier)

    def draw(self, rng: Generator, split: str, index: int) -> Draw:
        """The paths of frame `index` of "train", "validation" or "test", from `rng` alone."""
        raise NotImplementedError(f"{type(self).__name__} must define draw.")

    def successors(self, rng: Generator, first_rng: Generator, split: str, index: int) -> Draw:
        """New paths from `rng`, to replace those that `draw` gave from `first_rng` as they die.

        The channel stays the same one, so the new paths get the first ones' `shared_doppler`.
        """
        first, new = self.draw(first_rng, split, index), self.draw(rng, split, index)
        doppler = new.doppler + (first.shared_doppler - new.shared_doppler)
        return replace(new, doppler=doppler, shared_doppler=first.shared_doppler)

    def draw_many(self, rng: Generator, split: str, indices: range) -> Draw:
        """Channels like those of `draw` at `indices`, as arrays [count, P] padded with zeros.

        Screening needs a hundred for each frame, so a model may do better than this loop.
        """
        draws = [self.draw(rng, split, index) for index in indices]
        names = ("gain", "delay", "doppler", "power", "rayleigh")
        arrays: dict[str, Any] = {name: padded([getattr(x, name) for x in draws]) for name in names}
        if any(draw.identity is not None for draw in draws):
            arrays["identity"] = [draw.identity for draw in draws]
        if any(draw.steering is not None for draw in draws):
            unknown = (np.full((2, len(x.delay)), np.nan) for x in draws)
            pairs = zip(draws, unknown, strict=True)
            arrays["steering"] = padded([y if x.steering is None else x.steering for x, y in pairs])
        return Draw(**arrays)

    def jakes_dopplers(self, rng: Generator, count: int | tuple[int, ...]) -> np.ndarray:
        """`count` Dopplers in hertz: cosines of uniform angles, stretched over the range."""
        return jakes(rng, count, self.min_doppler, self.max_doppler)


def trait(model: object, name: str) -> Any:
    """A channel model's attribute `name`. A model that is no `ChannelModel` gets the default."""
    return getattr(model, name, getattr(ChannelModel, name))


def jakes(rng: Generator, count: int | tuple[int, ...], low: float, high: float) -> np.ndarray:
    """Cosines of `count` uniform angles, stretched over the range from `low` to `high`."""
    cosine = np.cos(rng.uniform(0, 2 * np.pi, count))
    return (high * (1 + cosine) + low * (1 - cosine)) / 2


def held_out(count: int) -> dict[str, range]:
    """`count` things by split: the last fifth for the test, and the tenth before for validation."""
    test = count - max(1, count // 5)
    validation = test - max(1, count // 10)
    return {
        "train": range(validation),
        "validation": range(validation, test),
        "test": range(test, count),
    }


def padded(parts: list[np.ndarray]) -> np.ndarray:
    """`parts` stacked, with zeros to the longest last axis."""
    longest = max(part.shape[-1] for part in parts)
    if all(part.shape[-1] == longest for part in parts):
        return np.array(parts)
    stacked = np.zeros((len(parts), *parts[0].shape[:-1], longest), parts[0].dtype)
    for row, part in zip(stacked, parts, strict=True):
        row[..., : part.shape[-1]] = part
    return stacked


def unit_gains(rng: Generator, rayleigh: np.ndarray) -> np.ndarray:
    """Complex Gaussian gains where `rayleigh` holds, and unit gains of random phase elsewhere."""
    gain = (rng.standard_normal(rayleigh.shape) + 1j * rng.standard_normal(rayleigh.shape)) / 2**0.5
    return np.where(rayleigh, gain, gain / np.abs(gain))


def faded(
    rng: Generator,
    delay: np.ndarray,
    doppler: np.ndarray,
    power: np.ndarray,
    line_of_sight: bool = False,
) -> Draw:
    """Rayleigh paths of unit mean total power. With `line_of_sight` the first does not fade."""
    power = power / power.sum()
    rayleigh = np.ones(len(power), bool)
    if line_of_sight:
        rayleigh[0] = False
    if np.ndim(doppler) > 1:  # many channels at once
        delay, power, rayleigh = (
            np.broadcast_to(x, doppler.shape) for x in (delay, power, rayleigh)
        )
    return Draw(np.sqrt(power) * unit_gains(rng, rayleigh), delay, doppler, power, rayleigh)


def _independent(rng: Generator, draw: Draw, rx: int, tx: int) -> np.ndarray:
    """Every pair fades on its own, with each path's mean power: [rx, tx, ..., P]."""
    rayleigh = np.broadcast_to(draw.rayleigh, (rx, tx, *draw.gain.shape))
    return np.sqrt(draw.power) * unit_gains(rng, rayleigh)


def _linear_arrays(rng: Generator, draw: Draw, rx: int, tx: int) -> np.ndarray:
    """gain · a_rx(θ) · a_tx(φ)ᴴ at half-wavelength spacing and uniform angles: [rx, tx, ..., P]."""
    arrival, departure = np.cos(rng.uniform(0, np.pi, (2, *draw.gain.shape)))
    phase = (
        np.multiply.outer(np.arange(tx), departure)
        - np.multiply.outer(np.arange(rx), arrival)[:, None]
    )
    return draw.gain * np.exp(1j * np.pi * phase)


# The ways to get gains for every pair of antennas from one frame's paths.
ANTENNA_GAINS = {"independent": _independent, "array": _linear_arrays}


def with_antennas(rng: Generator, draw: Draw, kind: str, rx: int, tx: int) -> np.ndarray:
    """The gains [..., rx, tx, P] of one channel or of many, whose delays are [..., P].

    They are the draw's own if it has them, or else follow from its `steering`. Without either they
    are drawn in the way of `ANTENNA_GAINS` that `kind` names.
    """
    if draw.gain.ndim > draw.delay.ndim:
        shape = draw.gain.shape[draw.delay.ndim - 1 :]
        if len(shape) != 3 or shape[0] not in (1, rx) or shape[1] not in (1, tx):
            raise ValueError(
                f"The channel model drew gains {list(shape)}, but the link has rx_antennas={rx} "
                f"and tx_antennas={tx}. Draw [P] or [{rx}, {tx}, P]."
            )
        return np.broadcast_to(draw.gain, (*draw.delay.shape[:-1], rx, tx, shape[-1]))
    if rx == tx == 1:
        return draw.gain[..., None, None, :]
    steered = np.array(np.nan)
    if draw.steering is not None:
        along_rx, along_tx = (draw.steering[..., side, None, None, :] for side in (0, 1))
        turns = np.arange(rx)[:, None, None] * along_rx + np.arange(tx)[:, None] * along_tx
        steered = draw.gain[..., None, None, :] * np.exp(2j * np.pi * turns)
    if not np.isnan(steered).any():
        return steered
    drawn = np.moveaxis(ANTENNA_GAINS[kind](rng, draw, rx, tx), (0, 1), (-3, -2))
    return np.where(np.isnan(steered), drawn, steered)


def largest_doppler(max_doppler: float | None, speed_kmh: float | None, carrier: float) -> float:
    """`max_doppler` in hertz, or the Doppler of `speed_kmh` at the `carrier` in hertz."""
    if (max_doppler is None) == (speed_kmh is None):
        raise ValueError(
            f"Give one of max_doppler (hertz) and speed_kmh, not max_doppler={max_doppler} with "
            f"speed_kmh={speed_kmh}."
        )
    if max_doppler is not None:
        return checks.number("max_doppler", max_doppler, 0)
    speed = checks.number("speed_kmh", speed_kmh, 0) / 3.6
    return speed * checks.positive("carrier", carrier) / SPEED_OF_LIGHT
