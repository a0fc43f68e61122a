"""What must be true on any link. A few are drawn here, and `make soak` draws hundreds."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.detectors.soft_bits import bit_rate
from otfs_torch.results.statistics import ratio_db
from otfs_torch.runtime.accuracy import AccuracyWarning
from tests.helpers import MORE_PILOTS, PILOTS, RIVALS, SOAK_LINKS, WITH_OFDM

GRIDS = [(4, 4), (5, 3), (7, 11), (8, 8), (13, 5), (16, 16), (17, 8), (6, 31), (37, 4), (64, 2)]
GRIDS += [(19, 17), (23, 13), (32, 9), (31, 12), (12, 1), (31, 37)]
ANTENNAS = [(1, 1)] * 5 + [(1, 2), (2, 2), (2, 3), (2, 1), (3, 4)]
LAYOUTS = [*(PILOTS | MORE_PILOTS).values(), ot.pilots.Embedded(shape="box"), ot.pilots.Block(3)]
LAYOUTS += [ot.pilots.ZeroPadded()]
MAKERS = [*(WITH_OFDM | RIVALS).values()]
MOST_SYMBOLS, FRAMES = 1200, 8
# Of each paired test, so that a soak's thousand of them raise no false alarm.
LEVEL = 1e-4


@dataclass
class Case:
    link: ot.Link
    channel: ot.fading.ChannelModel
    seed: int
    snrs: tuple[float, float]

    def observed(self, dtype=torch.complex64, count=FRAMES):
        frames = ot.Simulator(self.link, self.channel, self.seed, dtype=dtype).draw(count)
        return frames, frames.observe(*self.snrs)


def drawn(seed):
    rng = np.random.default_rng(seed)

    def one_of(options):
        return list(options)[rng.integers(len(options))]

    while True:
        grid, (tx, rx) = ot.Grid(*one_of(GRIDS), 15e3), one_of(ANTENNAS)
        delay = rng.uniform(0.3, min(3, grid.delay_bins / 4)) * grid.delay_resolution
        doppler = rng.uniform(0.05, min(1.5, grid.doppler_bins / 6)) * grid.doppler_resolution
        channel = ot.fading.RandomPaths(delay, doppler, paths=int(rng.integers(1, 6)))
        make, pilots, qam = one_of(MAKERS), one_of(LAYOUTS), ot.QAM(one_of([4, 16, 64]))
        data = float(one_of([-10, 5, 15, 15, 25, 25, 35, 60]))
        snrs = data + float(one_of([-5, 0, 10])), data
        if tx * grid.size <= MOST_SYMBOLS:
            with suppress(ot.NotApplicableError):
                return Case(
                    ot.Link(make(grid), pilots, delay, doppler, qam, tx, rx), channel, seed, snrs
                )


def is_surely_above(one, other, margin_db):
    """Whether the frames' NMSEs `one` exceed `other` by more than chance and the margin explain."""
    return ratio_db(one.double().numpy(), other.double().numpy(), LEVEL).low > margin_db


def gap_db(one, other):
    return 10 * (one / other).log10()


def check_detectors(case):
    link, found = case.link, {}
    for dtype in (torch.complex64, torch.complex128):
        frames, seen = case.observed(dtype)
        for kind in (ot.detectors.LMMSE, ot.detectors.EP):
            detector, bits = kind(link), frames.bits.flatten(1)
            plain = detector(frames.channel, seen)
            logits = ot.detectors.honest_logits(link, detector, frames.channel, seen, plain)
            wrong = (plain.bits.flatten(1) != bits).double().mean(1)
            found[kind.__name__, dtype] = wrong, bit_rate(logits, bits).double()
    chance = 3 / (FRAMES * link.frame_bits) ** 0.5
    for name in ("LMMSE", "EP"):
        (ber, rate), (exact_ber, exact_rate) = (
            found[name, x] for x in (torch.complex64, torch.complex128)
        )
        slack = 0.1 * exact_ber.mean() + chance * exact_ber.mean().sqrt() + chance**2
        assert (ber - exact_ber).mean().abs() <= slack, f"{name}'s BER depends on the precision"
        assert (rate - exact_rate).median().abs() < 0.02, f"{name}'s rate depends on the precision"
        if not ber.any() and FRAMES * link.frame_bits > 300:
            assert rate.mean() > 0.95, f"{name} has no errors, but not the rate"
    linear, ep = (found[name, torch.complex64][0].mean() for name in ("LMMSE", "EP"))
    assert ep <= 1.05 * linear + chance * linear.sqrt() + chance**2 / 3, "ep is behind lmmse"


def check_estimators(case):
    link, (frames, seen), (exact, exactly_seen) = (
        case.link,
        case.observed(),
        case.observed(torch.complex128),
    )
    genie = {
        knows: frames.nmse(ot.benchmark.Genie(link, knows)(frames, seen)) for knows in (False, True)
    }
    nmse = {}
    for name in ("Wiener", "RGBL", "Newton"):
        estimator = getattr(ot.estimators, name)(link)
        nmse[name] = frames.nmse(estimator(seen))
        # Single precision has a floor of its own, which the manual states.
        gap = gap_db(
            *(x.clamp_min(1e-5) for x in (nmse[name], exact.nmse(estimator(exactly_seen))))
        )
        assert gap.median().abs() < 0.5, f"{name} depends on the precision"
        assert not is_surely_above(genie[False], nmse[name], 0.2), f"{name} beats its genie"
    turbo = frames.nmse(ot.estimators.Turbo(link, rounds=4)(seen))
    assert not is_surely_above(genie[True], turbo, 0.2), "turbo beats its genie"
    start = nmse["RGBL"].clamp_min(1e-5)
    assert gap_db(turbo.clamp_min(1e-5), start).mean() < 1, "turbo ends behind its start"


def check_joint(case, count=FRAMES):
    link, (frames, seen) = case.link, case.observed(count=count)
    joint, fusion = (
        frames.nmse(channel).clamp_min(1e-5)
        for channel in (ot.receivers.Joint(link)(seen).channel, ot.estimators.Fusion(link)(seen))
    )
    print(f"joint is {gap_db(joint, fusion).mean():.1f} dB from fusion")
    assert not is_surely_above(joint, fusion, 0), "joint ends significantly behind fusion"
    if gap_db(joint, fusion).mean() >= 1:
        # A frame's gap scatters by up to 4 dB, so a few frames can miss the limit by chance.
        assert count == FRAMES, "joint ends behind fusion"
        check_joint(case, 16 * FRAMES)
    genie = frames.nmse(ot.benchmark.Genie(link, knows_data=True)(frames, seen))
    assert not is_surely_above(genie, joint, 0.2), "joint beats its genie"


@pytest.mark.parametrize("check", [check_detectors, check_estimators, check_joint])
@pytest.mark.parametrize("seed", SOAK_LINKS)
@torch.no_grad()
@pytest.mark.slow
def test_a_drawn_link_gives_sound_figures(seed, check):
    case = drawn(seed)
    link = case.link
    print(link.waveform, link.grid, link.pilots, link.constellation, link.spread, case.snrs)
    print(f"{link.tx_antennas} × {link.rx_antennas} antennas")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            check(case)
        except AccuracyWarning as said:
            # With more streams than receive antennas the equations are singular but for the noise.
            if link.tx_antennas <= link.rx_antennas or "converge" not in str(said):
                raise
