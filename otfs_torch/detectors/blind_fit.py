"""The true gain and noise of soft symbols, from how they cluster around the constellation."""

import torch
from torch import Tensor

from otfs_torch.core.constellations import QAM

_TRIALS = 10  # noise levels, from below the stated one up to all of the symbols' power
_LOWEST = 0.3
_SEARCH_SYMBOLS = 384
_GAIN_SPREAD = 0.3  # the prior's standard deviation of the gain's logarithm
_EVIDENCE = 3.0  # nats by which the fit must beat what the detector stated


def _scores(parts: Tensor, half: Tensor, levels: Tensor, gain: Tensor, excess: Tensor) -> Tensor:
    """−(r − gain · level)² / (2 · excess · half) for real `parts` r, with the levels first."""
    points = levels.view(-1, *[1] * gain.ndim) * gain
    return (parts - points).square_().mul_(-0.5 / (excess * half))


def _likelihood(scores: Tensor, gain: Tensor, excess: Tensor) -> Tensor:
    peak = scores.amax(0)
    each = peak + (scores - peak).clamp_min_(-30).exp_().sum(0).log_()
    prior = (gain.log() / _GAIN_SPREAD).square() / 2
    return each.sum(-1, keepdim=True) - scores.shape[-1] / 2 * excess.log() - prior


@torch.no_grad()
def fit_errors(qam: QAM, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """a and κ [..., 1] for `symbols` [..., S] = a · sent + noise of κ times the stated `variance`.

    They maximise the likelihood, and are one where the frame gives no clear evidence against that.
    """
    parts = torch.view_as_real(symbols.resolve_conj()).flatten(-2)
    half, levels = variance.repeat_interleave(2, -1).clamp_min(1e-12) / 2, qam.levels(parts)
    # A search over κ on some symbols, with a from their power. It is averaged, as a flat
    # likelihood has no peak to trust.
    stride = -(-symbols.shape[-1] // _SEARCH_SYMBOLS)
    some, their_half = parts[..., ::stride], half[..., ::stride]
    weight = (0.5 + half).pow(-2)
    power, noise = (
        (weight * x).sum(-1, True) / weight.sum(-1, True) for x in (parts.square(), half)
    )
    steps = torch.linspace(0, 1, _TRIALS).to(parts).view(-1, *[1] * parts.ndim)
    highest = (0.97 * power / noise).clamp_min(1e-6)
    lowest = (highest / 4).clamp_max(_LOWEST)
    trials = lowest * (highest / lowest) ** steps

    def gain_at(excess: Tensor) -> Tensor:
        return (2 * (power - excess * noise)).clamp_min(1e-6).sqrt()

    gains = gain_at(trials)
    belief = _likelihood(_scores(some, their_half, levels, gains, trials), gains, trials).softmax(0)
    excess = (belief * trials.log()).sum(0).exp()
    gain = gain_at(excess)
    for _ in range(2):  # steps of expectation maximisation, on all symbols
        scores = _scores(parts, half, levels, gain, excess)
        weights = (scores - scores.amax(0)).clamp_min_(-30).exp_()
        total = weights.sum(0)
        mean, square = (torch.tensordot(x, weights, 1) / total for x in (levels, levels.square()))
        match, strength = ((x / half).mean(-1, True) for x in (parts * mean, square))
        gain = (match / strength).clamp_min(1e-3)
        doubt = (square - mean.square()).clamp_min(0)
        error = (parts - gain * mean).square() + gain.square() * doubt
        excess = (error / half).mean(-1, True).clamp_min(1e-3)
    ones = torch.ones_like(gain)
    fitted, stated = (
        _likelihood(_scores(parts, half, levels, *x), *x) for x in ((gain, excess), (ones, ones))
    )
    is_clear = fitted > stated + _EVIDENCE
    return gain.where(is_clear, 1), excess.where(is_clear, 1)
