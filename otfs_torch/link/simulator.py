"""Draws frames: their paths, bits and unit noise."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.core.constellations import QAM
from otfs_torch.core.transforms import dzt
from otfs_torch.fading.antennas import ANTENNA_GAINS
from otfs_torch.fading.base import ChannelModel
from otfs_torch.impairments.base import Impairment, Offset, checked
from otfs_torch.link.frames import Frames
from otfs_torch.link.link import Link
from otfs_torch.runtime import checks
from otfs_torch.waveforms.base import Waveform

SPLITS = ("train", "validation", "test")
WHOLE_BINS = ("none", "delay", "doppler", "both")


class OutsideSpreadWarning(UserWarning):
    """Frames have paths that the receiver does not expect."""


def round_to_bins(delay: Any, doppler: Any, waveform: Waveform, whole_bins: str) -> tuple[Any, Any]:
    """Delays (seconds) and Dopplers (hertz), with the axes that `whole_bins` names rounded."""
    if checks.choice("whole_bins", whole_bins, WHOLE_BINS) in ("delay", "both"):
        delay = np.round(delay / waveform.grid.delay_resolution) * waveform.grid.delay_resolution
    if whole_bins in ("doppler", "both"):
        doppler = np.round(doppler / waveform.doppler_resolution) * waveform.doppler_resolution
    return delay, doppler


class Simulator:
    """An endless, numbered supply of frames. Frame i of a seed and split is always the same.

    Args:
        link: the link.
        channel: the channel model.
        seed: a whole number from zero. No global random state is read or written.
        whole_bins: "none", "delay", "doppler" or "both": what to round to whole bins. Nothing
            else about the draw changes.
        antenna_gains: "independent", or "array" for uniform linear arrays at random angles.
        dtype: complex64 or complex128.
        impairments: a radio's faults. Those of each side act in the order given.

    Example:
        >>> import otfs_torch as ot
        >>> link = ot.Link(ot.waveforms.Zak(ot.Grid(16, 8, 15e3)), ot.pilots.Exclusive(), 3e-6, 800)
        >>> Simulator(link, ot.fading.DelayProfile("veh_a", 800)).draw(4).bits.shape
        torch.Size([4, 1, 256])
    """

    is_stateless = True

    def __init__(
        self,
        link: Link,
        channel: ChannelModel,
        seed: int = 0,
        whole_bins: str = "none",
        antenna_gains: str = "independent",
        dtype: torch.dtype = torch.complex64,
        impairments: Sequence[Impairment] = (),
    ) -> None:
        self.link, self.channel, self.name = link, channel, channel.name
        self.seed = checks.whole("seed", seed, 0)
        self.whole_bins = checks.choice("whole_bins", whole_bins, WHOLE_BINS)
        self.antenna_gains = checks.choice("antenna_gains", antenna_gains, ANTENNA_GAINS)
        self.dtype = checks.choice("dtype", dtype, (torch.complex64, torch.complex128))
        self.impairments = checked(impairments, link.waveform)
        late = sum(x.latest for x in self.impairments if isinstance(x, Offset))
        link.waveform.check_delay(f"{channel.name}'s delay", channel.max_delay + late)
        if channel.min_delay < -link.grid.delay_resolution:
            raise ValueError(
                f"{channel.name} has a delay of {channel.min_delay:g} s, over a bin before zero. "
                "Count delays from the first path."
            )

    def draw(self, count: int, start: int = 0, split: str = "test") -> Frames:
        """Frames `start` … `start` + `count` − 1 of "train", "validation" or "test"."""
        checks.choice("split", split, SPLITS)
        indices = range(checks.whole("start", start, 0), start + checks.whole("count", count))
        frames = [self._draw_one(split, index) for index in indices]

        def stack(name: str) -> Tensor:
            longest = max(frame[name].shape[-1] for frame in frames)
            stacked = np.zeros((count, *frames[0][name].shape[:-1], longest), frames[0][name].dtype)
            for row, frame in zip(stacked, frames, strict=True):
                row[..., : frame[name].shape[-1]] = frame[name]
            return torch.from_numpy(stacked)

        link, layout = self.link, self.link.layout
        pilot_noise = self._colour(stack("pilot_noise"), layout.waveform)
        shared = layout.shares_frame
        bits, message = stack("bits"), None
        if link.coder is not None:
            message = bits.flatten(1)[:, : link.coder.message_bits]
            bits = link.coder.encode(message, filler=bits.flatten(1)).view_as(bits)
        drawn = Frames(
            link,
            gain=stack("gain").to(self.dtype),
            delay=stack("delay"),
            doppler=stack("doppler"),
            power=stack("power"),
            bits=bits,
            message=message,
            pilot_noise=pilot_noise,
            data_noise=pilot_noise if shared else self._colour(stack("data_noise"), link.waveform),
            probe=QAM(4).map(stack("probe"), self.dtype).unflatten(-1, link.grid.shape),
            level=stack("level"),
            identity=stack("identity")[:, 0],
            key=self._keys(split, indices) if self.impairments else None,
            impairments=self.impairments,
        )
        if drawn.outside.any():
            warnings.warn(
                f"Paths of {self.name} lie outside the spread that the link assumes, where "
                "estimators do not look. Widen the link's max_delay or max_doppler.",
                OutsideSpreadWarning,
                stacklevel=2,
            )
        return drawn

    def _seeds(self, split: str, purpose: int, index: int) -> np.random.SeedSequence:
        """Of the channel (0), the bits and noise (1) and the impairments (2), so that none depends
        on how much another draws."""
        return np.random.SeedSequence(self.seed, spawn_key=(SPLITS.index(split), purpose, index))

    def _keys(self, split: str, indices: range) -> Tensor:
        states = (self._seeds(split, 2, index).generate_state(1, np.uint64) for index in indices)
        return torch.tensor([int(state[0]) // 2 for state in states])

    def _colour(self, parts: Tensor, waveform: Waveform) -> Tensor:
        white = torch.view_as_complex(parts.unflatten(-1, (-1, 2))).to(self.dtype) * 0.5**0.5
        if waveform.noise_model.is_white:  # then every waveform's bins get the same numbers
            return dzt(white, waveform.grid.delay_bins)
        return waveform.demodulate(waveform.noise_model.colour(white))

    def _draw_one(self, split: str, index: int) -> dict[str, np.ndarray]:
        link = self.link
        rx, tx = link.rx_antennas, link.tx_antennas
        fading, rng = (np.random.default_rng(self._seeds(split, x, index)) for x in range(2))
        draw = self.channel.draw(fading, split, index)
        gain = draw.gain[None, None]
        if link.has_antennas:
            gain = ANTENNA_GAINS[self.antenna_gains](fading, draw, rx, tx)
        delay, doppler = round_to_bins(draw.delay, draw.doppler, link.waveform, self.whole_bins)
        bits = len(link.layout.data_bins) * link.constellation.bits_per_symbol

        def white(waveform: Waveform) -> np.ndarray:
            return rng.standard_normal((rx, 2 * waveform.noise_model.draws), np.float32)

        return {
            "gain": gain.astype(complex),
            "delay": delay.astype(float),
            "doppler": doppler.astype(float),
            "power": draw.power.astype(float),
            "identity": np.array([index if draw.identity is None else -1 - draw.identity]),
            "level": rng.uniform(size=2),
            "probe": rng.integers(2, size=(tx, 2 * link.grid.size), dtype=bool).view(np.uint8),
            "pilot_noise": white(link.layout.waveform),
            "data_noise": white(link.waveform),
            "bits": rng.integers(2, size=(tx, bits), dtype=bool).view(np.uint8),
        }
