"""Fits paths to the stretch of a file of responses that one frame meets."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from otfs_torch.fading.base import Usage
from otfs_torch.fading.recorded.responses import ResponseFile
from otfs_torch.fading.recorded.survey import Survey
from otfs_torch.linalg.tensors import energy, phasor
from otfs_torch.linalg.tones import band_tones, tone_fit, tones_at
from otfs_torch.runtime.memo import Memo

_AROUND = 16  # snapshots or subcarriers on each side, which help to interpolate
_MOST_SNAPSHOTS, _FULLEST = 256, 0.4  # beyond so many in a frame some are skipped, up to this band
_POINTS_A_TONE = 3
_ROUNDING = 1e-9  # the noise of values that were interpolated within their band


@dataclass(frozen=True)
class Tones:
    """A response as Σ amplitude · exp(j2π · (doppler · t − f · delay)), about a frame's time zero.

    The `amplitude` is [rx, tx, L, K], for `delay` [L] in seconds and `doppler` [K] in hertz.
    """

    amplitude: Tensor
    delay: Tensor
    doppler: Tensor

    def at(self, times: Tensor, frequencies: Tensor) -> Tensor:
        """The frequency response [rx, tx, times, frequencies]."""
        taps = tones_at(times, self.doppler) @ self.amplitude.mT
        return taps @ tones_at(self.delay, -frequencies)


class Replay:
    """The frames that a link of some `usage` cuts from `file`, whose `survey` has been made.

    A frame takes two steps. The snapshots around it are interpolated within their Dopplers, onto
    times of the frame's own. There any phase and drift that were taken out are put back, and tones
    are fitted in time. Subcarriers, and taps that drift or lie far closer than the link's samples,
    are first fitted by delays that hold the response within the link's band.
    """

    def __init__(self, file: ResponseFile, survey: Survey, usage: Usage) -> None:
        self._file, self._survey, self._usage, self._fits = file, survey, usage, Memo(most=8)
        # Pulses with a roll-off reach beyond the frame's band and time.
        self._band = min(usage.bandwidth * max(usage.expansion, 1), file.bandwidth)
        first, last = usage.frame
        span = (last - first) * max(usage.expansion, 1)
        self._doppler, shares = band_tones(survey.replayed.low, survey.replayed.high, span)
        self._times = (first + last) / 2 + _points(span, len(self._doppler))
        noise = max(survey.replayed.noise, _ROUNDING)
        self._to_tones = tone_fit(self._times, self._doppler, shares, noise)

    def _window(self, first: float, last: float) -> range:
        """The snapshots that give the channel from the file's second `first` to `last`."""
        file, band, rate = self._file, self._survey.dopplers, self._file.layout.time_rate
        most = _FULLEST * rate / max(band.high - band.low, 1e-9 * rate)
        stride = max(1, int(min(most, (last - first) * rate / _MOST_SNAPSHOTS)))
        start = max(0, math.floor(first * rate) - _AROUND * stride)
        return range(
            start, min(file.snapshots, math.ceil(last * rate) + _AROUND * stride + 1), stride
        )

    def _read(self, record: int, snapshots: range) -> Tensor:
        rx, tx = self._usage.antennas
        return torch.from_numpy(self._file.read(record, snapshots)[:rx, :tx])

    def _interpolated(self, record: int, zero: float) -> Tensor:
        """The columns [rx, tx, times, columns] of the frame at the file's second `zero`."""
        band, rate = self._survey.dopplers, self._file.layout.time_rate
        window = self._window(zero + float(self._times[0]), zero + float(self._times[-1]))
        times = torch.tensor(window, dtype=torch.float64) / rate - zero
        span = float(max(times[-1], self._times[-1]) - min(times[0], self._times[0]))
        doppler, shares = band_tones(band.low, band.high, span)
        matrix = tones_at(self._times, doppler) @ tone_fit(times, doppler, shares, band.noise)
        return matrix @ self._read(record, window)[..., self._survey.columns]

    def _taken_out(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The turns of phase [rx or 1, times] at the file's rising seconds, and the part of them
        that stands for a drift."""
        file = self._file
        stretched = (file.stretch * (file.carrier or 0) * times)[None]
        if not file.phase:
            return stretched, stretched
        places = (times * file.layout.delay_rate).clamp(0, file.phase_samples - 1).numpy()
        samples = range(math.floor(places[0]), math.ceil(places[-1]) + 1)
        rows = np.unwrap(file.read_phase(samples)[: self._usage.antennas[0]])
        own = torch.tensor(np.array([np.interp(places, samples, row) for row in rows])) / math.tau
        return stretched + own, stretched + own * file.tracks_delay

    def _lateness(self, start: float, times: Tensor) -> tuple[Tensor, float]:
        """The seconds [rx or 1, times] by which a drift delays the signal, and the most it does.

        They count from the least delay in the sequence at the file's second `start`, since a
        receiver sets its timing anew for each sequence.
        """
        carrier, (first, last) = self._file.carrier, self._usage.sequence
        whole = torch.linspace(first, last, _MOST_SNAPSHOTS, dtype=torch.float64) + start
        over_all = self._fits(start, lambda: self._taken_out(whole)[1] / carrier)
        # Receivers keep the delays that the file gives them at the sequence's first sample.
        earliest = over_all[:, :1] + (over_all - over_all[:, :1]).max()
        return earliest - self._taken_out(times)[1] / carrier, float((earliest - over_all).max())

    def _put_back(self, start: float, times: Tensor, frequencies: Tensor) -> Tensor:
        """The factor [rx or 1, 1, times, frequencies] of the phase and the drift."""
        turns = self._taken_out(times)[0][..., None]
        if self._file.drifts:
            turns = turns - self._lateness(start, times)[0][..., None] * frequencies
        return phasor(turns)[:, None]

    def _in_band(self, record: int, values: Tensor, columns: slice, frequencies: Tensor) -> Tensor:
        """Taps or paths [..., columns] as a response at `frequencies`, without the first delay."""
        delays = self._file.positions(record)[columns] - self._survey.delays.low
        return values @ tones_at(torch.from_numpy(np.nan_to_num(delays)), -frequencies)

    def _subcarriers(self, values: Tensor, spare: int) -> tuple[Tensor, Tensor]:
        """The subcarriers within the band and `spare` more a side, without the first delay, behind
        their frequencies."""
        frequencies = torch.from_numpy(self._file.positions(0))
        is_kept = frequencies.abs() <= self._band / 2 + spare * self._file.layout.spacing
        is_kept &= torch.from_numpy(self._file.is_measured)
        frequencies = frequencies[is_kept]
        return frequencies, values[..., is_kept] * phasor(frequencies * self._survey.delays.low)

    def _on_delays(self, record: int, start: float, zero: float) -> tuple[Tensor, Tensor]:
        """The delays [L], and the taps [rx, tx, times, L] on them."""
        file, survey, times = self._file, self._survey, self._times + zero
        values, longest = self._interpolated(record, zero), survey.delays.high - survey.delays.low
        if file.layout.column == "frequency":
            frequencies, values = self._subcarriers(values, _AROUND)
        else:
            longest += self._lateness(start, times)[1] if file.drifts else 0.0
            frequencies = _points(self._band, len(band_tones(0, longest, self._band)[0]))
            has_fewer = values.shape[-1] * _POINTS_A_TONE <= len(frequencies)
            if file.layout.column == "path" or (has_fewer and not file.drifts):
                delays = file.positions(record)[survey.columns] - survey.delays.low
                is_real = torch.from_numpy(delays >= 0)
                values = values * self._put_back(start, times, frequencies)
                return torch.from_numpy(delays)[is_real], values[..., is_real]
            values = self._in_band(record, values, survey.columns, frequencies)
            values = values * self._put_back(start, times, frequencies)

        def fitted() -> tuple[Tensor, Tensor]:
            delays, shares = band_tones(0, longest, float(frequencies[-1] - frequencies[0]))
            return delays, tone_fit(-frequencies, delays, shares, survey.delays.noise)

        delays, to_taps = self._fits(("delays", longest), fitted)
        return delays, values @ to_taps.mT

    def tones(self, record: int, start: float, time: float) -> Tones:
        """The frame `time` seconds into the sequence whose time is zero at the second `start`."""
        delays, taps = self._on_delays(record, start, start + time)
        return Tones((self._to_tones @ taps).mT, delays, self._doppler)

    def power(self, tones: Tones) -> float:
        """The mean of |H(t, f)|² over a frame and the link's band, for one pair of antennas."""
        count = math.ceil(float(tones.delay.max()) * self._usage.bandwidth) + _AROUND
        response = tones.at(self._times, _points(self._usage.bandwidth, count))
        return float(energy(response, 4)) / response.numel()

    def compared(self, record: int, snapshot: int) -> tuple[float, float, float]:
        """How a frame around a `snapshot` gives the snapshots within it, over the link's band.

        That is the file's own mean power there, that of the paths' error, and the mean energy of
        the file's snapshots over all their columns.
        """
        file, rate, (first, last) = self._file, self._file.layout.time_rate, self._usage.frame
        reach = math.floor((last - first) / 2 * rate)
        stride = 1 + 2 * reach // _MOST_SNAPSHOTS
        window = range(max(0, snapshot - reach), min(file.snapshots, snapshot + reach + 1), stride)
        zero, times = snapshot / rate - (first + last) / 2, torch.tensor(window).double() / rate
        stored = self._read(record, window)
        if file.layout.column == "frequency":
            frequencies, own = self._subcarriers(stored, 0)
        else:
            cells = float(np.nanmax(file.positions(record))) * self._usage.bandwidth
            frequencies = _points(self._usage.bandwidth, min(math.ceil(cells), 256) + _AROUND)
            own = self._in_band(record, stored, slice(None), frequencies)
            own = own * self._put_back(zero, times, frequencies)
        error = own - self.tones(record, zero, 0.0).at(times - zero, frequencies)
        powers = (float(energy(x, 4)) / own.numel() for x in (own, error))
        return next(powers), next(powers), float(energy(stored).mean())


def _points(span: float, tones: int) -> Tensor:
    """Points over a `span` around zero, enough to fit so many `tones` at."""
    return torch.linspace(-span / 2, span / 2, _POINTS_A_TONE * tones, dtype=torch.float64)
