"""Channels from a user's table of paths."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.random import Generator

from otfs_torch.arguments import checks
from otfs_torch.fading.base import ChannelModel, Draw, held_out, unit_gains
from otfs_torch.files.records import file_digest

_STRAY_POWER = 0.03  # the share of a channel's power that may change against its Dopplers


class PathList(ChannelModel):
    """The channels of a table with one row a path. Test frames cycle through them in order.

    Args:
        file: text, a workbook, or arrays, with columns such as `frame`, `delay_ns`, `doppler_hz`,
            `gain_re` and `gain_im`. Which were used is printed to the error stream.
        normalize: scale each frame's paths to unit total power, or a sequence's by its first.
        hold_out: keep the file's last fifth for the test and the tenth before it for validation,
            and train on the rest. Otherwise every channel is a test channel and none may train.
        decimal: "." or ",", for a file whose decimal mark is ambiguous.
        frame: the column that tells channels apart, if it has an unusual name.
        consecutive: whether a sequence is made of consecutive channels of the table, which must
            then be one frame apart in time. Otherwise one channel goes on by its Dopplers.
        doppler_rate: how the Dopplers drift; see `ChannelModel`.
        carrier: in hertz, for passband gains, for the delays' drift and for path errors in metres.
        passband: whether the gains lack the factor exp(−j2π · carrier · delay), which is then
            added. By default only gains with the axes of Sionna RT's `Paths.a` do.

    Example:
        >>> import pathlib, tempfile, pandas as pd
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "paths.csv")
        ...     pd.DataFrame({"delay_us": [1], "doppler_hz": 300, "gain": 1}).to_csv(file)
        ...     PathList(file).max_doppler
        300.0
    """

    is_stateless = True

    def __init__(
        self,
        file: str | Path,
        normalize: bool = True,
        hold_out: bool = False,
        decimal: str | None = None,
        frame: str | None = None,
        consecutive: bool = True,
        doppler_rate: float = 0.0,
        carrier: float | None = None,
        passband: bool | None = None,
    ) -> None:
        from otfs_torch.fading.path_table import read_paths  # its readers are slow to import

        self._normalize = checks.flag("normalize", normalize)
        self.is_consecutive = checks.flag("consecutive", consecutive)
        self.set_motion(doppler_rate, carrier=carrier)
        if passband is not None:
            checks.flag("passband", passband)
        path = Path(file).expanduser()
        self._table = table = read_paths(path, decimal, frame, self.carrier, passband)
        self.file_digest = file_digest(path)
        if table.is_corrected:  # a folder that holds the misread channels must not resume
            self.file_digest += " as read since 0.4"
        is_silent = np.add.reduceat(table.gain != 0, table.edges[:-1]) == 0
        if is_silent.any():
            label = table.labels[is_silent.argmax()]
            raise ValueError(f"{file}: every gain of frame {label} is zero. Remove that frame.")
        count = len(table.labels)
        self._splits = {"test": range(count)}
        if checks.flag("hold_out", hold_out):
            if count < 3:
                raise ValueError(f"{file} has {count} frame(s). Training needs at least 3.")
            self._splits = held_out(count)
        self.min_delay = float(table.delay.min())
        spread = max(0.0, float(table.delay.max())), float(np.abs(table.doppler).max())
        super().__init__(Path(file).stem, *spread)
        print(table.summary, file=sys.stderr)

    def draw(self, rng: Generator, split: str, index: int) -> Draw:
        return self.snapshot(rng, split, index, 0, 1)

    def snapshot(self, rng: Generator, split: str, index: int, place: int, length: int) -> Draw:
        """Channel `place` of the `index`th run of `length` consecutive ones."""
        if split not in self._splits:
            raise ValueError(
                f"{self.name} has no {split} frames. Set hold_out=True to train on it."
            )
        channels, table = self._splits[split], self._table
        if len(channels) < length or (length > 1 and not table.has_phases):
            lack = f"only {len(channels)} {split} channel(s)" if table.has_phases else "no phases"
            raise ValueError(
                f"sequence={length} needs as many consecutive snapshots with their phases, but "
                f"{self.name} has {lack}. Set channel.consecutive=false to let each go on alone."
            )
        starts = channels[: len(channels) - length + 1]
        starts = starts if split == "train" else starts[::length]
        first = starts[rng.integers(len(starts)) if split == "train" else index % len(starts)]
        rows, first_rows = (slice(*table.edges[i : i + 2]) for i in (first + place, first))
        gain = table.gain[rows] / (np.linalg.norm(table.gain[first_rows]) if self._normalize else 1)
        steady = np.zeros(len(gain), bool)
        gain = gain if table.has_phases else gain * unit_gains(rng, steady)
        return Draw(gain, table.delay[rows], table.doppler[rows], np.abs(gain) ** 2, steady, first)

    def check_motion(
        self, time_at: Callable[[np.ndarray], np.ndarray], length: int, bandwidth: float
    ) -> None:
        """Warn unless the snapshots of sequences of this `length` follow each other.

        `time_at` gives the time in seconds of each frame of a sequence, from its number.
        Paths may come, go and change their order, so frequency responses are compared, across the
        `bandwidth` in hertz. After a time t, the next snapshot's response at the frequency f should
        be Σ gain · exp(j2π · (doppler · t − f · delay)).
        """
        table, channels = self._table, self._splits["test"]
        if not (self.is_consecutive and table.has_phases and 1 < length <= len(channels)):
            return
        times = time_at(np.arange(length))
        earlier = np.add.outer(channels[: len(channels) - length + 1 : length], range(length - 1))
        step = np.zeros(len(table.labels))
        step[earlier] = np.diff(times)
        turn = np.exp(2j * np.pi * table.doppler * step.repeat(np.diff(table.edges)))
        missed = power = np.zeros(earlier.shape)
        for frequency in np.linspace(-bandwidth / 2, bandwidth / 2, 9):
            each = table.gain * np.exp(-2j * np.pi * frequency * table.delay.astype(float))
            expected = np.add.reduceat(each * turn, table.edges[:-1])[earlier]
            found = np.add.reduceat(each, table.edges[:-1])[earlier + 1]
            missed, power = missed + abs(found - expected) ** 2, power + abs(expected) ** 2
        error = np.median(missed / power)
        if error > _STRAY_POWER:
            warnings.warn(
                f"The gains of {self.name} do not turn by their Dopplers from one snapshot to the "
                f"next (they miss by {10 * np.log10(error):.0f} dB of the channel's power), so a "
                f"tracker will do badly. Snapshots must be {np.median(np.diff(times)):.4g} s "
                "apart, and from Sionna RT's cir() they need normalize_delays=False. For unrelated "
                "channels, set channel.consecutive=false.",
                stacklevel=2,
            )
