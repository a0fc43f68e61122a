"""Channels from a user's table of paths."""

from pathlib import Path

import numpy as np
from numpy.random import Generator

from otfs_torch.core import checks
from otfs_torch.fading.base import ChannelModel, Draw
from otfs_torch.fading.path_table import read_paths


class PathList(ChannelModel):
    """The channels of a table with one row a path. Test frames cycle through them in order.

    Args:
        file: columns `frame` (optional); `delay_s`, `delay_us` or `delay_ns`; `doppler_hz`; and
            `gain_re` with `gain_im`, or `power_db` with `phase_rad` or `phase_deg`.
        normalize: scale each frame's paths to unit total power.
        hold_out: keep the file's last fifth for the test and the tenth before it for validation,
            and train on the rest. Otherwise every channel is a test channel and none may train.
        decimal: "." or ",", for a file that leaves its decimal mark in doubt.
    """

    def __init__(
        self,
        file: str | Path,
        normalize: bool = True,
        hold_out: bool = False,
        decimal: str | None = None,
    ) -> None:
        checks.flag("normalize", normalize)
        self._draws = []
        for identity, (frame, gain, delay, doppler) in enumerate(read_paths(Path(file), decimal)):
            if not gain.any():
                raise ValueError(f"{file}: every gain of frame {frame} is zero. Remove that frame.")
            gain = gain / np.linalg.norm(gain) if normalize else gain
            steady = np.zeros(len(gain), bool)
            self._draws.append(Draw(gain, delay, doppler, np.abs(gain) ** 2, steady, identity))
        count = len(self._draws)
        self._splits = {"test": self._draws}
        if checks.flag("hold_out", hold_out):
            if count < 3:
                raise ValueError(f"{file} has {count} frame(s). Training needs at least 3.")
            test = count - max(1, count // 5)
            validation = test - max(1, count // 10)
            self._splits = {
                "train": self._draws[:validation],
                "validation": self._draws[validation:test],
                "test": self._draws[test:],
            }
        self.min_delay = min(float(draw.delay.min()) for draw in self._draws)
        super().__init__(
            Path(file).stem,
            max(0.0, *(float(draw.delay.max()) for draw in self._draws)),
            max(float(np.abs(draw.doppler).max()) for draw in self._draws),
        )

    def draw(self, rng: Generator, split: str, index: int) -> Draw:
        if split not in self._splits:
            raise ValueError(
                f"{self.name} has no {split} frames. Set hold_out=True to train on it."
            )
        draws = self._splits[split]
        return draws[rng.integers(len(draws)) if split == "train" else index % len(draws)]
