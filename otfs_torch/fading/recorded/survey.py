"""Finds the delays and Dopplers that a file of responses holds, from pieces all through it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from otfs_torch.fading.recorded.bands import (
    LOSSES,
    WIDEST,
    WINDOW,
    Band,
    band_of,
    covariance_of,
    noise_outside,
    scaled,
)
from otfs_torch.fading.recorded.responses import ResponseFile

_VALUES, _FEWEST_PIECES, _MOST_PIECES = 2**22, 8, 256  # that one pass through the file reads
_FEWEST_SAMPLES = 4
_ALIASED = 0.05  # the share of the power as noise, beyond which aliasing would not show
_PLATEAU, _BELOW_PEAK, _ABOVE_FLOOR = 1.5, 0.01, 2.0  # what a floor of noise in the taps looks like
_AFFORDABLE, _AFFORDABLE_TAPS = 1.5, 8  # how much longer the filter of the lower loss may be
_FLAT = 0.5  # the least `_flatness` of a profile that counts as flat
_WRAPS_FROM, _DIP = 16, 0.1  # columns, and how far the power between two ends must fall
_BREAK = 3.0  # times the energy of the steps beside it
_LONG_TAIL = 0.1  # of the delay period: a response lies more behind its mean delay than before
_DRIFT_SECONDS = 2.0  # the spread has room for so long a drift


@dataclass(frozen=True)
class Survey:
    """What a file holds.

    Attributes:
        power: the mean energy of a snapshot, between one pair of antennas.
        columns: the columns that are replayed.
        delays: their band in seconds, on the file's own axis.
        dopplers: the band of the snapshots in hertz.
        replayed: `dopplers`, widened by any phase that was taken out.
        drift: the seconds that the spread allows for a drift of the delays.
    """

    power: float
    columns: slice
    delays: Band
    dopplers: Band
    replayed: Band
    drift: float


def _windows(length: int, stride: int, count: int) -> list[range]:
    """Up to `count` windows of samples that are `stride` apart, spread evenly over `length`."""
    span = (min(WINDOW, (length - 1) // stride + 1) - 1) * stride + 1
    starts = np.linspace(0, length - span, min(count, math.ceil(4 * (length - span) / span) + 1))
    return [range(start, start + span, stride) for start in map(round, starts)]


def _pieces(file: ResponseFile, stride: int = 1, allows_gaps: bool = False) -> Iterator[np.ndarray]:
    """Responses [rx, tx, snapshots, columns] from all through the file."""
    each = math.prod(file.antennas) * min(WINDOW, file.snapshots) * file.columns
    count = min(max(_VALUES // each, _FEWEST_PIECES), _MOST_PIECES)
    records = np.linspace(0, file.records - 1, min(count, file.records)).round().astype(int)
    for record in records.tolist():
        for window in _windows(file.snapshots, stride, count // len(records)):
            yield file.read(record, window, allows_gaps)


def _flatness(power: np.ndarray) -> float:
    """One for a flat profile, and 1 / its length for a single peak."""
    return power.sum() ** 2 / (len(power) * np.square(power).sum())


def _check_order(file: ResponseFile, by_time: np.ndarray, by_delay: np.ndarray) -> None:
    """Refuse a power that is flat over delay and not over time, which shows swapped axes."""
    over_delay = _flatness(by_delay)
    if file.layout.source and over_delay > _FLAT and _flatness(by_time) < _FLAT * over_delay:
        swapped = [{"time": "delay", "delay": "time"}.get(axis, axis) for axis in file.axes]
        raise ValueError(
            f"The axes of {file.layout.array} {list(file.shape)} in {file.path} are in doubt. In "
            f"{file.layout.source} layout they are [{','.join(file.axes)}], but its power is flat "
            f"over delay and not over time. Set channel.axes=[{','.join(swapped)}] if they are "
            "swapped, or state the usual order."
        )


def _taps(profile: np.ndarray, loss: float | None) -> slice:
    """The taps that hold all but `loss` of the power `profile` above its floor of noise."""
    lowest, floor = np.quantile(profile, [0.05, 0.25])
    if floor < _PLATEAU * lowest and floor < _BELOW_PEAK * profile.max():
        profile = np.where(profile > _ABOVE_FLOOR * floor, profile - floor, 0)
    before = np.cumsum(profile) / profile.sum()

    def within(share: float) -> slice:
        first, last = np.searchsorted(before, [share / 4, 1 - share / 4], "right").tolist()
        return slice(first, min(last + 1, len(profile)))

    if loss is not None:
        return within(loss)
    wide, narrow = map(within, LOSSES)
    affordable = _AFFORDABLE * (narrow.stop - narrow.start) + _AFFORDABLE_TAPS
    return wide if wide.stop - wide.start <= affordable else narrow


def _check_wrap(file: ResponseFile, profile: np.ndarray) -> None:
    """Refuse power at both ends of the taps and none between, which an inverse DFT leaves."""
    count = len(profile)
    if file.layout.precursors is not None or count < _WRAPS_FROM:
        return
    ends = min(profile[: count // 8].max(), profile[-(count // 8) :].max())
    middle = profile[count // 2 : 3 * count // 4].mean()
    if ends > LOSSES[-1] * profile.max() and middle < _DIP * ends:
        raise ValueError(
            f"The delays of {file.layout.array} in {file.path} are in doubt: it has power in its "
            "first and its last taps, as if it wraps round. Give channel.precursors, the number of "
            f"last taps that belong before the first, such as {count // 4}, or 0 if none do."
        )


def _check_subcarriers(file: ResponseFile, profile: np.ndarray) -> None:
    """Refuse a break or a fade in the middle, where a response in FFT order has its edges."""
    if file.layout.fft_order is not None or (middle := (file.columns + 1) // 2) < _WRAPS_FROM / 2:
        return
    steps = np.sum([(abs(x - np.roll(x, 1, -1)) ** 2).sum((0, 1, 2)) for x in _pieces(file)], 0)
    # A null at DC makes two steps in a row, and the edge of a band makes one.
    breaks = steps[middle] > _BREAK * max(steps[middle - 1], steps[middle + 1], steps[0])
    if breaks or profile[middle - 2 : middle + 2].max() < _DIP * min(profile[1], profile[-1]):
        raise ValueError(
            f"The order of the subcarriers in {file.path} is in doubt: they seem to start at the "
            "carrier, as an FFT gives them. Set channel.fft_order=true, or false if they rise."
        )


def _delays_of_subcarriers(file: ResponseFile, loss: float | None) -> Band:
    spacing, edges = file.layout.spacing, np.flatnonzero(np.diff([0, *file.is_measured, 0]))
    run = max(
        map(slice, edges[::2], edges[1::2]), key=lambda x: x.stop - x.start, default=slice(0, 0)
    )
    if (count := int(run.stop - run.start)) < _FEWEST_SAMPLES:
        raise ValueError(
            f"{file.path} has {count} subcarrier(s) in a row that are not zero, too few to show "
            "delays. Save only those that were measured, with their own spacing."
        )

    def covariance_at(stride: int) -> np.ndarray:
        windows = _windows(count, stride, _FEWEST_PIECES)
        # A delay turns the response backwards.
        rows = (np.stack([x[..., run][..., w] for w in windows]).conj() for x in _pieces(file))
        return covariance_of(x.reshape(-1, len(windows[0])) for x in rows)

    mean = np.angle(covariance_at(1).diagonal(-1).sum()) / (2 * np.pi)
    centre = (mean + 0.25) % 1 - 0.25 + _LONG_TAIL
    # A response that was aligned to its first path stays as it is.
    found = band_of(covariance_at, count, centre, loss, True, count < file.is_measured.sum())
    band = scaled(found, 1 / spacing)
    if band.noise > _ALIASED:
        raise ValueError(
            f"{file.path} has power at nearly all of the {1 / spacing:.3g} s of delay that its "
            "spacing tells apart. Its subcarriers are too far apart, are not in rising order, or "
            "are too noisy, or its axes are swapped."
        )
    return band


def _delays(file: ResponseFile, profile: np.ndarray, loss: float | None) -> tuple[slice, Band]:
    if file.layout.column == "frequency":
        _check_subcarriers(file, profile)
        return slice(0, file.columns), _delays_of_subcarriers(file, loss)
    if file.layout.column == "delay":
        _check_wrap(file, profile)
        taps = _taps(profile, loss)
        first, last = file.positions(0)[taps][[0, -1]].tolist()
        return taps, Band(first, last, LOSSES[0] / 100)
    delays = np.concatenate([file.positions(record) for record in range(file.records)])
    return slice(0, file.columns), Band(delays[delays >= 0].min(), delays[delays >= 0].max(), 0.0)


def _dopplers(file: ResponseFile, columns: slice, loss: float | None, most: float | None) -> Band:
    rate = file.layout.time_rate

    def covariance_at(stride: int) -> np.ndarray:
        pieces = (np.moveaxis(x[..., columns], -1, 0) for x in _pieces(file, stride))
        return covariance_of(x.reshape(-1, x.shape[-1]) for x in pieces)

    band = scaled(band_of(covariance_at, file.snapshots, 0.0, loss), rate)
    slow = f"{file.path} is sampled too slowly for its Dopplers: {rate:g} snapshots a second show"
    if most is not None and most > WIDEST * rate / 2:
        raise ValueError(f"{slow} up to ±{WIDEST * rate / 2:g} Hz, not max_doppler={most:g}.")
    if most is not None:
        # What lies beyond the given band must count as noise, or it would give huge gains.
        fastest = max(most, abs(band.low), abs(band.high), 1e-9 * rate)
        stride = max(1, min(int(rate / 4 / fastest), (file.snapshots - 1) // (WINDOW - 1)))
        edge = most * stride / rate
        noise = max(band.noise, noise_outside(covariance_at(stride), -edge, edge))
        return replace(band, low=-most, high=most, noise=noise)
    if band.noise > _ALIASED:
        raise ValueError(
            f"{slow} up to ±{rate / 2:g} Hz, and its spectrum has not fallen by "
            f"{-10 * math.log10(_ALIASED):.0f} dB there. Check its axes. If that is only noise, "
            "give channel.max_doppler."
        )
    return band


def _with_phase(file: ResponseFile, band: Band, loss: float | None) -> tuple[Band, float]:
    """The Dopplers once the phase that was taken out is put back, and the room for a drift."""
    low = high = drifting = file.stretch * (file.carrier or 0)
    noise = 0.0
    if file.phase:
        length = file.phase_samples

        def covariance_at(stride: int) -> np.ndarray:
            windows = _windows(length, stride, _MOST_PIECES)
            return covariance_of(np.exp(1j * file.read_phase(window)) for window in windows)

        own = scaled(band_of(covariance_at, length, 0.0, loss), file.layout.delay_rate)
        low, high, noise = low + own.low, high + own.high, own.noise
        drifting = max(abs(low), abs(high)) if file.tracks_delay else drifting
    # A drift gives each frequency a Doppler in proportion to it.
    speed = abs(drifting) / (file.carrier or 1)
    squint = speed * (file.bandwidth / 2 + abs(drifting)) if speed else 0.0
    low, high = band.low + low - squint, band.high + high + squint
    return replace(band, low=low, high=high, noise=noise), speed * _DRIFT_SECONDS


def survey_of(file: ResponseFile, loss: float | None, max_doppler: float | None) -> Survey:
    """What `file` holds, but for the share `loss` of its power. `max_doppler` is taken as given."""
    if file.snapshots < _FEWEST_SAMPLES:
        raise ValueError(
            f"{file.path} is too short: {file.layout.array} {list(file.shape)} has "
            f"{file.snapshots} snapshot(s) a record, and Dopplers need {_FEWEST_SAMPLES}."
        )
    # Empty taps look like gaps if the axes are swapped, and that fault must be named first.
    powers = [(np.abs(piece) ** 2).mean((0, 1)) for piece in _pieces(file, allows_gaps=True)]
    by_time = np.concatenate([power.sum(1) for power in powers])
    if not by_time.any():
        raise ValueError(f"{file.path}: {file.layout.array} is zero throughout.")
    if file.layout.column == "delay":
        _check_order(file, by_time, np.sum([power.sum(0) for power in powers], 0))
    profile = np.sum([power.sum(0) / power.sum() for power in powers if power.any()], 0)
    columns, delays = _delays(file, profile, loss)
    dopplers = _dopplers(file, columns, loss, max_doppler)
    return Survey(by_time.mean(), columns, delays, dopplers, *_with_phase(file, dopplers, loss))
