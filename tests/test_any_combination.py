"""What must be true with any features together. A few are drawn here, and `make soak` draws 60."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import otfs_torch as ot
from otfs_torch.config import components, methods, setup
from otfs_torch.config.experiment import leaderboard
from otfs_torch.results.merge import all_results
from otfs_torch.results.table import write_csv
from tests.helpers import SOAK_LINKS, fading_taps, figures_of

GRIDS = [(8, 4), (9, 5), (12, 6), (13, 7), (16, 8)]
WAVEFORMS = ["zak", "sampled", "dzt", "prefixed", "ofdm", "afdm", "multicarrier"]
PILOTS = ["exclusive"] * 3 + ["embedded", "embedded_box", "superimposed", "scattered", "chirp"]
PILOTS += ["block pilots.symbols=3", "zero_padded"]
CHANNELS = ["veh_a", "veh_a channel.shared_doppler=300", "random_delays", "mixture"]
CHANNELS += ["cdl_d", "measured channel.file=responses.npz channel.axes=[rx,tx,time,delay]"]
ANTENNAS = [(1, 1)] * 4 + [(1, 2), (2, 2)]
IMPAIRMENTS = "amplifier", "frequency_offset", "timing_offset", "phase_noise", "iq_imbalance", "adc"
ESTIMATORS = ["newton", "sbl", "tracker", "turbo", "omp", "genie", "joint", "bem"]
ERROR_RATES = [x + end for x in ("ber", "bler", "coded_ber") for end in ("", "_low", "_high")]
DROWNED_DB = -20
LINKS_A_COMBINATION = 5  # in a soak, since a combination takes far longer than a link


@dataclass
class Combination:
    """The `settings` of the frames, and those of the board that `rows` adds."""

    settings: list[str]
    rows: list[str]
    frames: int
    is_screened: bool
    learns_pilot: bool
    batch_size: int

    def experiment(self, *more):
        return ot.benchmark.Experiment("zak_hybrid", *self.settings, *self.rows, *more)


def _proposed(rng):
    def one_of(options):
        return options[rng.integers(len(options))]

    def maybe(chance, *settings):
        return " ".join(settings) if rng.uniform() < chance else ""

    (delays, dopplers), (tx, rx) = one_of(GRIDS), one_of(ANTENNAS)
    sequence = one_of([1, 1, 2, 3, 5])
    pilot_every = int(rng.integers(1, sequence + 1))
    impairments = [name for name in IMPAIRMENTS if rng.uniform() < 0.4]
    settings = [
        f"grid.delay_bins={delays} grid.doppler_bins={dopplers} tx_antennas={tx} rx_antennas={rx}",
        f"waveform={one_of(WAVEFORMS)} pilots={one_of(PILOTS)} channel={one_of(CHANNELS)}",
        f"qam={one_of([4, 4, 16])} sequence={sequence} pilot_every={pilot_every}",
        f"seed={rng.integers(1000)} pilot_to_data_db=[0]",
        f"data_snr_db=[{DROWNED_DB},{one_of([8, 20])}]",
        maybe(0.4, f"pilot_lead={one_of([1, 3])}"),
        maybe(0.3, "channel.lifetime=0.002"),
        maybe(0.2, "channel.doppler_rate=1e4"),
        maybe(0.4, f"impairments=[{','.join(impairments)}]"),
        maybe(0.5, "code=ldpc"),
    ]
    # In single precision a batch's other frames change the rounding, and with it a few decisions.
    is_double = rng.uniform() < 0.7
    is_screened = sequence == 1 and rng.uniform() < 0.6
    estimator = one_of(ESTIMATORS)
    # In a sequence, each of joint's frames magnifies the last one's rounding, even that of doubles.
    is_batched = is_double and not (estimator == "joint" and sequence > 1)
    rows = [
        f"estimators=[wiener,{estimator},perfect] tuned=none unseen=false workers=1",
        f"detectors=[{one_of(['lmmse', 'lmmse', 'ep'])}]",
        f"screening={one_of([3, 20]) if is_screened else 'false'}",
        maybe(0.3, "receiver.noise=estimated"),
        maybe(0.2, "receiver.max_doppler=500"),
        maybe(0.2, "metrics=[delay_rmse]"),
    ]
    if is_double:
        settings.append("dtype=complex128")
    if not is_batched:
        settings.append("batch_size=1")
    frames = int(rng.integers(2, 12 if is_double else 5))
    learns_pilot = rng.uniform() < 0.4
    words = (" ".join(x).split() for x in (settings, rows))
    return Combination(*words, frames, is_screened, learns_pilot, 2 if is_batched else 1)


def drawn(seed):
    """The first proposal that is not refused. A refusal names its cause, so it is no fault."""
    rng = np.random.default_rng([seed, 1])
    h = fading_taps(np.arange(2000) / 1e4, 800, 3, seed, (2, 2))
    np.savez("responses.npz", h=h, fs_t=1e4, fs_tau=4e5)
    while True:
        case = _proposed(rng)
        with suppress(ValueError):
            own = case.experiment()
            leaderboard(own._setup)
            break
    if case.learns_pilot:
        learned = ot.pilots.Learned(own.link)
        with torch.no_grad():
            learned.offset += 0.2 * torch.randn_like(learned.offset)
        ot.save_model(ot.estimators.Wiener(learned.link), "pilot.ckpt")
        case.rows += ["+estimators.learned._target_=wiener"]
        case.rows += ["+estimators.learned.checkpoint=pilot.ckpt"]
    return case


def check_ranges(results, link):
    assert not results.failed_frames.any(), set(results.note)
    rates = results[[*ERROR_RATES, "ser"]]
    assert not ((rates < 0) | (rates > 1)).any(axis=None), "an error rate lies outside 0 and 1"
    most = link.tx_antennas * link.constellation.bits_per_symbol
    delivered = results.filter(regex="^(rate|goodput)")
    assert not ((delivered < 0) | (delivered > most)).any(axis=None), "a rate is impossible"
    for name in ("nmse_db", "ber", "bler", "rate", "goodput"):
        low, mean, high = (results[name + end] for end in ("_low", "", "_high"))
        assert not ((low > mean + 1e-5) | (high < mean - 1e-5)).any(), f"{name} is off its interval"


def check_nothing_gets_through(results, link, frames):
    drowned = results[(results.data_snr_db == DROWNED_DB) & results.ber.notna()]
    assert len(drowned)
    # A frame's luck, in standard deviations of its bits. Screening can leave one frame to count.
    luck = 4 / (link.frame_bits * frames) ** 0.5
    assert (drowned.ber > 0.35 - luck / 2).all(), "bits get through"
    decodes = (drowned.estimator == "joint") & (link.coder is not None)
    assert drowned.rate[decodes].isna().all(), "logits that rest on the code have a rate"
    assert (drowned.rate[~decodes] < 0.1 + luck).all(), "a rate gets through"
    if link.coder and link.coder.message_bits >= 24:  # a shorter message can be guessed
        assert (drowned.bler == 1).all(), "a codeword gets through"
        assert not drowned.goodput.any(), "there is goodput"


def assert_same(expected, folder, is_part=False):
    """With `is_part` the folder lacks a row, so the ranks among the rows may differ."""
    found = figures_of(folder)
    if is_part:
        expected = expected[expected.estimator != "learned"].reset_index(drop=True)
        expected, found = (x.filter(regex="^(?!.*_(rank|gap))") for x in (expected, found))
    expected, found = (
        x.assign(note=x.note.notna()) for x in (expected, found)
    )  # they name classes
    pd.testing.assert_frame_equal(expected, found, False, rtol=1e-4, atol=2e-4, obj=folder)


def write_table_alone(outcomes, out):
    write_csv(all_results(outcomes), out / "results.csv")


@cache
def empty_subclass(kind):
    return type(f"My{kind.__name__}", (kind,), {"__module__": "__main__"})


def build_empty_subclasses(monkeypatch):
    """From here on, every part that a setting names is of an empty subclass of its class."""
    named = components.target_class

    def target_class(setting, target):
        is_own = setting.startswith(("estimators.learned", "metrics"))  # these go by their names
        return named(setting, target) if is_own else empty_subclass(named(setting, target))

    for module in (components, methods, setup):
        monkeypatch.setattr(module, "target_class", target_class)


@pytest.mark.parametrize("seed", sorted({link // LINKS_A_COMBINATION for link in SOAK_LINKS}))
@pytest.mark.filterwarnings("ignore:Paths of")
@pytest.mark.slow
def test_drawn_features_give_sound_figures_by_every_route(seed, command, monkeypatch):
    case = drawn(seed)
    frames, own = f"frames={case.frames}", case.experiment()
    line = "+exp=zak_hybrid", *case.settings, *case.rows
    try:
        command("evaluate", *line, frames, "out=command")
        expected = figures_of("command")
        check_ranges(expected, own.link)
        check_nothing_gets_through(expected, own.link, 1 if case.is_screened else case.frames)

        # The pages take most of a small run's time, so only the first route writes one.
        monkeypatch.setattr("otfs_torch.report.page.write_report", write_table_alone)
        own.sweep(frames=case.frames, out="python")
        assert_same(expected, "python")

        own.sweep(frames=case.frames // 2, batch_size=case.batch_size, out="resumed")
        command("evaluate", *line, frames, "out=resumed")
        assert_same(expected, "resumed")

        if not case.is_screened:
            command("generate", "+exp=zak_hybrid", *case.settings, frames, "file=frames.h5")
            command("evaluate", *line, frames, "dataset=frames.h5 out=dataset")
            assert_same(expected, "dataset")

        build_empty_subclasses(monkeypatch)
        if case.learns_pilot:  # a checkpoint is for the very classes that it was saved with
            case.rows = case.rows[:-2]
        case.experiment().sweep(frames=case.frames, out="subclasses")
        assert_same(expected, "subclasses", is_part=case.learns_pilot)
    finally:
        print("otfs-evaluate", *line, frames)
