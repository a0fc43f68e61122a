"""Spends the simulated frames on the channels that make the errors, and weights them back."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from otfs_torch.fading.antennas import ANTENNA_GAINS
from otfs_torch.fading.base import ChannelModel, Draw
from otfs_torch.link.error_guess import guessed_ber, guessed_bler
from otfs_torch.link.frames import FrameSource
from otfs_torch.link.simulator import SPLITS, Simulator, round_to_bins
from otfs_torch.link.timeline import timeline_of
from otfs_torch.runtime import checks
from otfs_torch.runtime.memo import Memo

USUAL_FACTOR = 100
_BLOCK = 64  # frames that are chosen from one set of candidates
_EVEN_SHARE = 0.2  # of them are chosen whatever the guess says, which bounds the weights near 5
_PURPOSE = 4  # of the seeds, after the simulator's own


def screening_factor(screening: bool | int, source: FrameSource) -> int:
    """How many channels are screened for each frame of `source`, or zero."""
    if screening is False:
        return 0
    factor = USUAL_FACTOR if screening is True else checks.whole("screening", screening, 2)
    if not isinstance(source, Simulator):
        raise ValueError("screening draws its own channels, so it cannot use saved frames.")
    if timeline_of(source).sequence > 1 or (timeline_of(source) and source.channel.lifetime):
        raise ValueError("screening looks at one instant. Use sequence=1, without a lifetime.")
    return factor


def strata(chance: np.ndarray, count: int) -> np.ndarray:
    """The edges of `count` runs of the falling `chance`, each an equal part of what is left."""
    total, edges = chance.cumsum(), [0]
    for left in range(count, 1, -1):
        done = total[edges[-1] - 1] if edges[-1] else 0.0
        edge = int(np.searchsorted(total, done + (total[-1] - done) / left, "right"))
        edges.append(min(max(edge, edges[-1] + 1), len(chance) - left + 1))
    return np.array([*edges, len(chance)])


@dataclass(frozen=True)
class _Block:
    draws: list[Draw]
    weights: np.ndarray


class Screened(ChannelModel):
    """The channels of `source`, each with a chance that grows with its guessed errors.

    The candidates of a block are sorted by that chance and cut into strata of equal chance. One is
    taken evenly from each, and its weight is its stratum's size over `factor`. So the weighted mean
    of any score is unbiased whatever the guess is worth, and a block's weights have a mean of one.

    Attributes:
        simulator: `source` with these channels. Bits and noise are those of its own frames.
    """

    def __init__(self, source: Simulator, data_snr_db: float, factor: int) -> None:
        own = source.channel
        super().__init__(own.name, own.max_delay, own.max_doppler, own.min_doppler)
        self.min_delay = own.min_delay
        self.set_motion(own.doppler_rate, carrier=own.carrier)
        self._source, self._noise_var, self._factor = source, 10 ** (-data_snr_db / 10), factor
        self._blocks = Memo(most=8)
        self.simulator = copy.copy(source)
        self.simulator.channel = self

    def draw(self, rng: Generator, split: str, index: int) -> Draw:
        return self._block(split, index // _BLOCK).draws[index % _BLOCK]

    def weights(self, split: str, numbers: range) -> np.ndarray:
        """Those of the frames `numbers`."""
        return np.array([self._block(split, x // _BLOCK).weights[x % _BLOCK] for x in numbers])

    def _block(self, split: str, number: int) -> _Block:
        return self._blocks((split, number), lambda: self._chosen(split, number))

    def _chance(self, draws: Draw, gain: np.ndarray) -> np.ndarray:
        """Follows the root of a frame's mean squared errors, which gives the least variance."""
        source, link = self._source, self._source.link
        delay, doppler = round_to_bins(draws.delay, draws.doppler, link.waveform, source.whole_bins)
        delay = torch.from_numpy(delay / link.grid.delay_resolution)
        doppler = torch.from_numpy(doppler / link.waveform.doppler_resolution)
        guess = guessed_ber(link, torch.from_numpy(gain), delay, doppler, self._noise_var)
        trials = link.frame_bits
        if link.code and link.coder:
            guess, trials = guessed_bler(guess, link.code.rate), link.coder.words
        root = (guess.square() + guess * (1 - guess) / trials).sqrt().nan_to_num().numpy() + 1e-300
        return (1 - _EVEN_SHARE) * root / root.sum() + _EVEN_SHARE / len(root)

    def _chosen(self, split: str, number: int) -> _Block:
        source, link, count = self._source, self._source.link, _BLOCK * self._factor
        key = SPLITS.index(split), _PURPOSE, number
        rng = np.random.default_rng(np.random.SeedSequence(source.seed, spawn_key=key))
        draws = source.channel.draw_many(rng, split, range(number * count, (number + 1) * count))
        gain = draws.gain[None, None]
        if link.has_antennas:
            gain = ANTENNA_GAINS[source.antenna_gains](
                rng, draws, link.rx_antennas, link.tx_antennas
            )
        gain = np.moveaxis(gain, 2, 0).astype(complex)
        chance = self._chance(draws, gain)
        order = np.argsort(-chance, kind="stable")
        edges = strata(chance[order], _BLOCK)
        # In random order, so that the first few of a block are a fair sample too.
        shuffled = rng.permutation(_BLOCK)
        picks, sizes = (
            order[rng.integers(edges[:-1], edges[1:])][shuffled],
            np.diff(edges)[shuffled],
        )
        identities: Any = draws.identity or [None] * count
        names = ("delay", "doppler", "power", "rayleigh")
        chosen = [
            Draw(
                gain[i].copy(),
                **{x: getattr(draws, x)[i].copy() for x in names},
                identity=identities[i],
            )
            for i in picks
        ]
        return _Block(chosen, sizes / self._factor)
