import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import erfc

import otfs_torch as ot
from otfs_torch.evaluation.resources import Resources
from otfs_torch.report.tables import BER
from otfs_torch.results.statistics import error_rate_interval, mean_interval
from tests.helpers import simulator

TIMES = ["estimate_ms", "detect_ms"]


def flat_rayleigh_intervals(snr_db, frames=512, bits=3072, trials=600):
    rng, snr = np.random.default_rng(0), 10 ** (snr_db / 10)
    truth = (1 - np.sqrt(snr / (2 + snr))) / 2
    errors = rng.binomial(bits, erfc(np.sqrt(snr * rng.exponential(size=(trials, frames)) / 2)) / 2)
    found = [error_rate_interval(trial / bits, np.arange(frames)) for trial in errors]
    return np.array([(x.low <= truth <= x.high, x.is_reliable) for x in found]).T


@pytest.mark.parametrize("snr_db", [0, 10, 15])
def test_intervals_cover_the_true_ber_where_enough_frames_have_errors(snr_db):
    covers, is_reliable = flat_rayleigh_intervals(snr_db)
    assert is_reliable.mean() > 0.9
    assert 0.93 <= covers[is_reliable].mean() <= 0.99


@pytest.mark.parametrize("snr_db", [30, 40])
def test_points_that_few_frames_carry_are_flagged_and_still_covered(snr_db):
    covers, is_reliable = flat_rayleigh_intervals(snr_db)
    assert not is_reliable.any()
    assert covers.mean() >= 0.95


def test_intervals_cover_a_skewed_nmse():
    rng = np.random.default_rng(0)
    scores = rng.gamma(12, size=(800, 256)) / rng.gamma(3, size=(800, 256))  # of mean 6
    found = [mean_interval(trial, np.arange(256)) for trial in scores]
    assert 0.93 <= np.mean([x.low <= 6 <= x.high for x in found]) <= 0.99


def test_repeats_of_a_channel_do_not_narrow_an_interval():
    scores = np.random.default_rng(0).exponential(size=20)
    once = mean_interval(scores, np.arange(20))
    often = mean_interval(np.tile(scores, 50), np.tile(np.arange(20), 50))
    assert (often.low, often.high) == pytest.approx((once.low, once.high))


def test_a_point_without_errors_shows_an_upper_limit():
    source = simulator(channel=ot.fading.FixedPaths([0.0], [0.0], line_of_sight=True))
    methods = [ot.benchmark.Perfect(source.link)], [ot.detectors.LMMSE(source.link)]
    row = ot.benchmark.sweep(source, *methods, pilot_snr_db=0, data_snr_db=40, frames=32).iloc[0]
    assert row.bit_errors == 0 < row.ber_high
    assert not row.ber_reliable
    assert BER.text(row)[0].startswith("<")


def boards_at_two_efforts(pilots, dtype):
    source = simulator("zak_sinc", pilots, dtype=dtype)
    link = source.link
    methods = [ot.estimators.Hybrid(link), ot.estimators.SBL(link), ot.estimators.Newton(link)]
    # A solver that stops early would show it if one frame's stop depended on its batch.
    detectors = [ot.detectors.LMMSE(link, tolerance=0.03)]
    return (
        ot.benchmark.sweep(source, order, detectors, pilot_snr_db=[5, 20], frames=20, **resources)
        .drop(columns=TIMES)
        .sort_values(["estimator", "pilot_snr_db"], ignore_index=True)
        for order, resources in (
            (methods, {"workers": 1}),
            (methods[::-1], {"workers": 2, "batch_size": 3}),
        )
    )


@pytest.mark.parametrize("pilots", ["exclusive", "embedded"])
def test_the_board_is_the_same_at_any_batch_size_worker_count_and_order(pilots):
    one, other = boards_at_two_efforts(pilots, torch.complex128)
    pd.testing.assert_frame_equal(one, other, rtol=0, atol=1e-8)


@pytest.mark.parametrize("pilots", ["exclusive", "embedded"])
def test_in_single_precision_the_boards_differ_by_rounding_alone(pilots):
    # Rounding depends on the batch's size and can flip a bit on a boundary, so rates are compared.
    counts = ["bit_errors"]
    one, other = (x.drop(columns=counts) for x in boards_at_two_efforts(pilots, torch.complex64))
    pd.testing.assert_frame_equal(one, other, rtol=0, atol=2e-3)


class Spy(ot.estimators.Wiener):
    def forward(self, seen):
        self.shown = [*getattr(self, "shown", []), seen]
        return super().forward(seen)


@pytest.mark.parametrize(("pilots", "estimates"), [("exclusive", 2), ("embedded", 6)])
def test_an_estimate_is_made_once_where_the_data_snr_cannot_matter(pilots, estimates):
    source = simulator(pilots=pilots)
    spy = Spy(source.link)
    results = ot.benchmark.sweep(
        source,
        [spy],
        [ot.detectors.LMMSE(source.link)],
        pilot_snr_db=[0, 10],
        data_snr_db=[0, 5, 9],
        frames=8,
    )
    assert sum(len(seen.pilot) == 8 for seen in spy.shown) == estimates
    assert results.ber.nunique() == 6
    known = {"pilot", "data", "noise_var", "pilot_energy", "timing", "layout"}
    assert set(vars(spy.shown[0])) == known


@pytest.mark.parametrize("how", ["raises", "nan"])
def test_failed_frames_are_counted_and_stay_in_the_mean(how):
    source = simulator()
    frames = source.draw(16)
    is_bad = frames.observe(20, 15).pilot[:, 12, 6].real > 0

    class Flaky(ot.estimators.Wiener):
        def forward(self, seen):
            bad = seen.pilot[:, 12, 6].real > 0
            if how == "raises" and bad.any():
                raise RuntimeError("out of luck")
            paths = super().forward(seen).paths
            gain = paths.gain.masked_fill(bad[:, None], torch.nan)
            return self.link.waveform.channel(ot.Paths(gain, paths.delay, paths.doppler))

    methods = [Flaky(source.link), ot.estimators.Wiener(source.link)]
    flaky, sound = ot.benchmark.sweep(source, methods, pilot_snr_db=20, frames=16).to_dict(
        "records"
    )
    assert 0 < flaky["failed_frames"] == int(is_bad.sum()) < flaky["frames"] == 16
    assert ("out of luck" if how == "raises" else "not finite") in flaky["note"]
    assert 10 ** (flaky["nmse_db"] / 10) == pytest.approx(float(is_bad.float().mean()), rel=0.01)
    assert sound["failed_frames"] == 0


def test_a_point_stops_once_it_is_sure_whatever_the_batch_size():
    source = simulator(shape=(8, 4))
    methods = [ot.benchmark.Perfect(source.link)], [ot.detectors.LMMSE(source.link)]
    one, other = (
        ot.benchmark.sweep(
            source,
            *methods,
            pilot_snr_db=0,
            data_snr_db=[0, 13, 40],
            frames=1500,
            precision=0.2,
            batch_size=size,
        )
        for size in (50, 64)
    )
    assert one.frames.tolist() == other.frames.tolist()
    assert one.frames[0] == 128 < one.frames[1] < one.frames[2] == 1500
    assert ((one.ber_high - one.ber_low)[:2] <= 0.4 * one.ber[:2]).all()


def test_the_batch_size_follows_from_the_frame_size_and_the_budget():
    small, large = (simulator("ideal", shape=shape).link for shape in ((64, 24), (2048, 128)))
    assert Resources().frames_at_once(large) == 1 < Resources().frames_at_once(small)
    assert Resources(memory_mb=4096).frames_at_once(large) == 8


def test_a_method_that_fits_to_the_data_gets_smaller_batches():
    link, resources = simulator("ideal", shape=(64, 32)).link, Resources(memory_mb=96)
    wrapped = ot.receivers.Coherent(link, ot.estimators.Turbo(link), ot.detectors.LMMSE(link))
    methods = ot.estimators.Wiener(link), wrapped, ot.receivers.Joint(link)
    assert [resources.frames_at_once(link, methods=methods[:n]) for n in (1, 2, 3)] == [24, 4, 3]


def test_the_three_pilot_settings_agree():
    source = simulator(pilots="embedded")
    wiener, symbols = [ot.estimators.Wiener(source.link)], int(source.link.data_mask.sum())
    peak = 10 + 10 * np.log10(288)
    settings = {
        "pilot_snr_db": 10,
        "pilot_peak_snr_db": peak,
        "pilot_to_data_db": peak - 15 - 10 * np.log10(symbols),
    }
    rows = [
        ot.benchmark.sweep(source, wiener, frames=4, **{k: v}).iloc[0] for k, v in settings.items()
    ]
    for row in rows:
        assert row[list(settings)].tolist() == pytest.approx(list(settings.values()), abs=1e-3)
        assert row.nmse_db == rows[0].nmse_db
