"""What an estimator finds in a recording, where there is no truth to score against."""

import csv
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.core.channel import Channel
from otfs_torch.core.paths import gain_matrix
from otfs_torch.core.records import atomic
from otfs_torch.core.tensors import power
from otfs_torch.link.link import Link
from otfs_torch.recordings.levels import Calibrated, Calibration


@dataclass
class Findings:
    """One estimator's files, written batch by batch, and what the page shows of its first frame.

    Attributes:
        unexplained: each frame's power left over, in noise variances.
        left: that of the first frame's first antenna, [M, columns], on the recording's scale.
        paths: the first frame's rows of the table of paths.
    """

    link: Link
    estimator: nn.Module
    detector: nn.Module | None
    _stack: ExitStack
    _files: dict[str, Path]
    _writers: dict[str, Any] = field(default_factory=dict)
    unexplained: list[float] = field(default_factory=list)
    left: np.ndarray | None = None
    paths: list[list[Any]] = field(default_factory=list)

    @property
    def written(self) -> list[str]:
        """The names of the files that it has made."""
        return [self._files[kind].name for kind in self._writers]

    def _write(self, kind: str, header: list[str] | None, rows: list[list[Any]]) -> None:
        if kind not in self._writers:
            partial = self._stack.enter_context(atomic(self._files[kind]))
            stream = self._stack.enter_context(partial.open("w", newline=""))
            self._writers[kind] = csv.writer(stream, lineterminator="\n")
            rows = [header, *rows] if header else rows
        self._writers[kind].writerows(rows)

    def add(self, calibration: Calibration, found: Calibrated, first: int) -> None:
        """Estimate a batch whose frames are numbered from `first`."""
        channel: Channel = self.estimator(found.seen)
        left = calibration.unexplained(channel, found)[0]
        self.unexplained += (power(left).mean((1, 2, 3)) / found.seen.noise_var).tolist()
        if first == 0:
            self.left = (power(left[0, 0]) * found.scale[0] ** 2).numpy()
        if channel.paths is not None:
            self._add_paths(channel, found.scale, first)
        if self.detector is not None and found.seen.data is not None:
            self._write("bits", None, self.detector(channel, found.seen).bits.flatten(1).tolist())

    def _add_paths(self, channel: Channel, scale: Tensor, first: int) -> None:
        paths, antennas = channel.paths, ["rx_antenna", "tx_antenna"] * self.link.has_antennas
        assert paths is not None
        gain = gain_matrix(paths) * scale[:, None, None, None]
        order = power(gain).sum((1, 2)).argsort(dim=-1, descending=True, stable=True)
        gains = gain.take_along_dim(order[:, None, None], -1).movedim(-1, 1).numpy()
        delay, doppler = (x.gather(-1, order).numpy() for x in (paths.delay, paths.doppler))
        rows = [
            [first + b, delay[b, p], doppler[b, p], gains[b, p, r, t].real, gains[b, p, r, t].imag]
            + [r, t] * bool(antennas)
            for b, p, r, t in np.argwhere(gains)
        ]
        self.paths += [row for row in rows if row[0] == 0]
        self._write(
            "paths", ["frame", "delay_s", "doppler_hz", "gain_re", "gain_im", *antennas], rows
        )


@contextmanager
def collecting(
    link: Link, estimators: dict[str, nn.Module], detector: nn.Module | None, out: Path
) -> Iterator[dict[str, Findings]]:
    """Each estimator's findings, whose files appear only if the block succeeds.

    The first estimator's are `paths.csv` and `bits.csv`; the others' carry their labels.
    """
    with ExitStack() as stack, torch.no_grad():
        found = {}
        for index, (label, estimator) in enumerate(estimators.items()):
            suffix = f"_{label if label.isidentifier() else index}" * bool(index)
            files = {kind: out / f"{kind}{suffix}.csv" for kind in ("paths", "bits")}
            found[label] = Findings(link, estimator.eval(), detector, stack, files)
        yield found
