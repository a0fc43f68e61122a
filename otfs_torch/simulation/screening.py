"""Spends the simulated frames on the channels that make the errors, and weights them back."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.fading.base import ChannelModel, Draw, trait, with_antennas
from otfs_torch.linalg.tensors import phasor, power
from otfs_torch.link.link import Link
from otfs_torch.runtime.memo import Memo
from otfs_torch.simulation.frames import FrameSource
from otfs_torch.simulation.simulator import Simulator, round_to_bins, seeds
from otfs_torch.simulation.timeline import timeline_of

USUAL_FACTOR, _LARGEST_FACTOR = 100, 10**6
_BLOCK = 64  # frames that are chosen from one set of candidates
_EVEN_SHARE = 0.2  # of them are chosen whatever the guess says, which bounds the weights near 5
_GAINS_AT_ONCE = 2**20  # of the candidates that are held together
_PURPOSE = 4  # of the seeds, after the simulator's own
_POINTS_A_BIN, _MOST_POINTS = 4, 96  # of the lattice along each axis, for each bin of the spread
_VALUES_AT_ONCE = 2**17
_CODE_GAP = 0.04  # by how much a code's rate may pass what hard decisions carry
_STEEPNESS = 6


def screening_factor(screening: bool | int, source: FrameSource) -> int:
    """How many channels are screened for each frame of `source`, or zero."""
    if screening is False:
        return 0
    factor = USUAL_FACTOR if screening is True else screening
    checks.whole("screening", factor, 2, _LARGEST_FACTOR)
    if not isinstance(source, Simulator):
        raise ValueError("screening draws its own channels, so it cannot use saved frames.")
    if trait(source.channel, "is_recorded"):
        raise ValueError(
            "screening draws many more channels than a measured file has. Turn it off."
        )
    if timeline_of(source).sequence > 1 or (timeline_of(source) and source.channel.lifetime):
        raise ValueError("screening looks at one instant. Use sequence=1, without a lifetime.")
    return int(factor)


def strata(chance: np.ndarray, count: int) -> np.ndarray:
    """The edges of `count` runs of the falling `chance`, each an equal part of what is left."""
    total, edges = chance.cumsum(), [0]
    for left in range(count, 1, -1):
        done = total[edges[-1] - 1] if edges[-1] else 0.0
        edge = int(np.searchsorted(total, done + (total[-1] - done) / left, "right"))
        edges.append(min(max(edge, edges[-1] + 1), len(chance) - left + 1))
    return np.array([*edges, len(chance)])


class _Block(NamedTuple):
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
        model = source.channel
        super().__init__(model.name, model.max_delay, model.max_doppler, model.min_doppler)
        self.min_delay, self.is_echo = model.min_delay, model.is_echo
        self.set_motion(model.doppler_rate, carrier=model.carrier)
        self._source, self._noise_var, self._factor = source, 10 ** (-data_snr_db / 10), factor
        self._blocks = Memo(most=8)
        self.simulator = copy.copy(source)
        self.simulator.channel = self

    def draw(self, rng: Generator, split: str, index: int) -> Draw:
        return self._block(split, index // _BLOCK).draws[index % _BLOCK]

    def weights(self, split: str, numbers: range) -> np.ndarray:
        """The weights by which the scores of the frames `numbers` are multiplied."""
        return np.array([self._block(split, x // _BLOCK).weights[x % _BLOCK] for x in numbers])

    def _block(self, split: str, number: int) -> _Block:
        return self._blocks((split, number), lambda: self._chosen(split, number))

    def _root_mean_square(self, draws: Draw) -> np.ndarray:
        """The guessed RMS error rate of each channel. A chance in step with it varies least."""
        source, link = self._source, self._source.link
        delay, doppler = round_to_bins(draws.delay, draws.doppler, link.waveform, source.whole_bins)
        delay = torch.from_numpy(delay / link.grid.delay_resolution)
        doppler = torch.from_numpy(doppler / link.waveform.doppler_resolution)
        guess = _guessed_ber(link, torch.from_numpy(draws.gain), delay, doppler, self._noise_var)
        trials = link.frame_bits
        if link.code and link.coder:
            guess, trials = _guessed_bler(guess, link.code.rate), link.coder.words
        return (guess.square() + guess * (1 - guess) / trials).sqrt().nan_to_num().numpy() + 1e-300

    def _candidates(self, rng: Generator, split: str, indices: range) -> Draw:
        """The source's channels at `indices`, with gains [count, rx, tx, P]."""
        source, link = self._source, self._source.link
        draws = source.channel.draw_many(rng, split, indices)
        gain = with_antennas(rng, draws, source.antenna_gains, link.rx_antennas, link.tx_antennas)
        return replace(draws, gain=gain.astype(complex))

    def _chosen(self, split: str, number: int) -> _Block:
        source, count = self._source, _BLOCK * self._factor
        rng = np.random.default_rng(seeds(source.seed, split, _PURPOSE, number))
        # Many candidates are drawn in parts, and a part is drawn again for the few that are chosen.
        size = max(_BLOCK * USUAL_FACTOR, _GAINS_AT_ONCE // source.draw(1, 0, split).gain.numel())
        indices, chance, redraws = range(number * count, (number + 1) * count), np.empty(count), []
        for start in range(0, count, size):
            redraws.append((copy.deepcopy(rng), split, indices[start : start + size]))
            held = self._candidates(rng, split, indices[start : start + size])
            chance[start : start + size] = self._root_mean_square(held)
        chance = (1 - _EVEN_SHARE) * chance / chance.sum() + _EVEN_SHARE / count
        order = np.argsort(-chance, kind="stable")
        edges = strata(chance[order], _BLOCK)
        # In random order, so that the first few of a block are a fair sample too.
        shuffled = rng.permutation(_BLOCK)
        parts, rows = np.divmod(order[rng.integers(edges[:-1], edges[1:])][shuffled], size)
        chosen: dict[int, Draw] = {}
        for part in np.unique(parts)[::-1]:
            held = held if part == len(redraws) - 1 else self._candidates(*redraws[part])
            chosen |= {i: _one_of(held, rows[i]) for i in np.flatnonzero(parts == part).tolist()}
        return _Block([chosen[i] for i in range(_BLOCK)], np.diff(edges)[shuffled] / self._factor)


def _one_of(draws: Draw, row: int) -> Draw:
    """A copy of one of many channels, which does not keep the others in memory."""
    arrays = (draws.gain, draws.delay, draws.doppler, draws.power, draws.rayleigh)
    identities: Any = draws.identity
    gain, delay, doppler, power, rayleigh = (x[row].copy() for x in arrays)
    return Draw(gain, delay, doppler, power, rayleigh, identities[row] if identities else None)


def _symbol_errors(response: Tensor, noise_var: float) -> Tensor:
    """LMMSE's mean square error [B, tx, bins] on each bin of `response` [B, rx, tx, bins]."""
    if response.shape[2] == 1:
        return power(response).sum(1).div_(noise_var).add_(1).reciprocal_()
    each = response.movedim(-1, 1)
    inverse = torch.linalg.inv(each.mH @ each / noise_var + torch.eye(each.shape[-1]))
    return inverse.diagonal(dim1=-2, dim2=-1).real.mT


def _guessed_ber(
    link: Link, gain: Tensor, delay: Tensor, doppler: Tensor, noise_var: float
) -> Tensor:
    """The BER [B] of one-tap LMMSE on a coarse time-frequency lattice, with the true channel.

    `gain` is [B, rx, tx, P], and `delay` and `doppler` [B, P] are in bins.
    """
    spread, qam = link.spread, link.constellation
    widths = spread.max_delay, spread.max_doppler - spread.min_doppler
    counts = (
        min(math.ceil(_POINTS_A_BIN * (1 + x)), _MOST_POINTS, n)
        for x, n in zip(widths, spread.room, strict=True)
    )
    frequency, time = ((torch.arange(count) + 0.5) / count - 0.5 for count in counts)
    if link.waveform.first_sample == 0:
        time = time + 0.5
    values_a_frame = gain.shape[1:3].numel() * len(time) * max(len(frequency), gain.shape[-1])
    size, found = max(1, _VALUES_AT_ONCE // values_a_frame), []
    parts = (x.split(size) for x in (gain.to(torch.complex64), delay.float(), doppler.float()))
    for gains, d, v in zip(*parts, strict=True):
        d = d[:1] if (d == d[0]).all() else d
        along = gains[..., None, :] * phasor(time[:, None] * v[:, None])[:, None, None]
        across = phasor(-d[..., None] * (frequency + link.waveform.band_centre))
        response = along @ (across[0] if len(d) == 1 else across[:, None, None])
        errors = _symbol_errors(response.flatten(-2), noise_var).clamp(1e-12, 1)
        if link.waveform.structure.domain != "time_frequency":  # a symbol is spread over all bins
            errors = errors.mean(-1, keepdim=True).double()
        distance = ((1 / errors - 1) * 1.5 / (qam.order - 1)).sqrt()
        found.append(distance.erfc().mean((1, 2)) * 2 * (1 - qam.order**-0.5) / qam.bits_per_symbol)
    return torch.cat(found).double()


def _guessed_bler(ber: Tensor, rate: float) -> Tensor:
    """Near one where hard decisions at that `ber` carry less than the code's `rate`.

    It falls far more slowly than a real code's, to allow for a receiver that loses a few dB.
    """
    entropy = (torch.special.entr(ber) + torch.special.entr(1 - ber)) / math.log(2)
    return (entropy / (1 - rate + _CODE_GAP)).clamp_max(1) ** _STEEPNESS
