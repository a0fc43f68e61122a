"""Channels as filters h[t, l]: to paths and back, the linear model of a basis, and `BEM`."""

import runpy
import warnings

import numpy as np
import pytest
import torch
from scipy.signal.windows import dpss

import otfs_torch as ot
from otfs_torch.bounds.limits import filter_floor
from otfs_torch.estimators import BEM, Turbo, Wiener
from otfs_torch.estimators.bem import _slepians
from otfs_torch.link.samples import on_air
from tests.helpers import (
    RIVALS,
    ROOT,
    WITH_OFDM,
    decibels,
    random_frames,
    relative_error,
    simulator,
)

GRID = ot.Grid(32, 12, 15e3)
JAKES = ot.fading.DelayProfile("veh_a", 1500.0, rays=16)
TWO_BY_THREE = {"tx_antennas": 2, "rx_antennas": 3}


def band_limited(times, fastest, *shape):
    """h[..., times, taps], each tap a sum of 40 tones at random Dopplers."""
    doppler = fastest * (2 * torch.rand(*shape, 40, dtype=torch.float64) - 1)
    tones = torch.exp(2j * torch.pi * doppler[..., None] * times)
    return (random_frames(*shape, 40, 1) * tones).sum(-2).mT


def whole_delays(count):
    return torch.arange(count, dtype=torch.float64) * GRID.delay_resolution


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("bins", [0.2, 1.3, 5.5])
@pytest.mark.parametrize("name", ["sampled", "afdm"])
def test_a_filter_acts_as_a_cyclic_delay_line_and_comes_back(name, bins, dtype):
    waveform, fastest = (WITH_OFDM | RIVALS)[name](GRID), bins * GRID.doppler_resolution
    h = band_limited(waveform.sample_times, fastest, 3, 5).to(dtype)
    paths = ot.Paths.from_response(h, waveform.sample_times, whole_delays(5), fastest)
    frames = random_frames(3, 32, 12).to(dtype)
    sent = waveform.modulate(frames)
    expected = sum(h[..., tap] * sent.roll(tap, -1) for tap in range(5))
    assert paths.gain.dtype == dtype
    assert relative_error(waveform.modulate(waveform(frames, paths)), expected) < 1e-3
    assert relative_error(paths.response(waveform.sample_times, whole_delays(5)), h) < 1e-3


@pytest.mark.parametrize("name", sorted((WITH_OFDM | RIVALS).keys()))
def test_sample_times_are_when_a_doppler_meets_each_sample(name):
    waveform = (WITH_OFDM | RIVALS)[name](GRID)
    if "squint" in name:
        waveform = waveform.replace(squint_carrier=None)
    frames = random_frames(32, 12)
    still, moving = (
        waveform.modulate(waveform(frames, ot.Paths([1.0], [0.0], [doppler])))
        for doppler in (0.0, 400.0)
    )
    expected = still * torch.exp(2j * torch.pi * 400 * waveform.sample_times)
    # Pulses that reach beyond the frame fold several times into each sample.
    has_tails = name.startswith("zak") and name != "zak_sinc"
    limit = 0.7 if has_tails else 0.05 if name in ("zak_sinc", "multicarrier", "oddm") else 1e-9
    assert relative_error(moving, expected) < limit


def test_sample_times_follow_the_order_on_the_air():
    waveform, frames = ot.waveforms.Zak(GRID), random_frames(32, 12)
    in_order = waveform.modulate(frames)[waveform.sample_times.argsort()]
    torch.testing.assert_close(in_order, on_air(waveform, frames))


def test_fourteen_snapshots_give_the_filter_between_them_on_each_pair_of_antennas():
    coarse, fine = (torch.linspace(0, 1e-3, count, dtype=torch.float64) for count in (14, 101))
    h = band_limited(torch.cat([coarse, fine]), 1300, 2, 3, 2, 4)
    paths = ot.Paths.from_response(h[..., :14, :], coarse, whole_delays(4), 1300, has_antennas=True)
    assert paths.gain.shape == (2, 3, 2, 44)
    assert relative_error(paths.response(fine, whole_delays(4)), h[..., 14:, :]) < 1e-4


def test_each_channel_may_have_its_own_delays_and_its_dopplers_may_lie_to_one_side():
    times, delays = np.arange(20) / 1e4, np.array([[0, 1.7e-6], [0.4e-6, 3e-6]])
    h = np.exp(2j * np.pi * 2500 * times)[:, None] * np.array([[[1, 2j]], [[3, -1]]])
    paths = ot.Paths.from_response(h, times, delays, 3000, min_doppler=2000)
    gain = h[:, 0] * np.exp(2j * np.pi * 2500 * delays)
    waveform, frames = ot.waveforms.Sampled(GRID), random_frames(2, 32, 12)
    expected = waveform(frames, ot.Paths(gain, delays, np.full(2, 2500.0)))
    assert paths.doppler.min() > 1000
    assert relative_error(waveform(frames, paths), expected) < 1e-3


@pytest.mark.parametrize("centre", [0.0, 0.5])
def test_a_fractional_delay_is_spread_over_the_taps_by_the_sinc_of_its_band(centre):
    step = GRID.delay_resolution
    delays = (torch.arange(-400, 400) * step).double()
    h = ot.Paths([1.0], [0.3 * step], [0.0]).response([0.0], delays, band_centre=centre)[0]
    frequency = (centre + 0.2) / step
    found = (h * torch.exp(-2j * torch.pi * frequency * delays)).sum()
    assert complex(found) == pytest.approx(np.exp(-2j * np.pi * frequency * 0.3 * step), abs=2e-3)


def test_both_ways_have_exact_gradients():
    times, delays = torch.arange(6.0).double() / 6, torch.tensor([0.0, 0.1]).double()

    def round_trip(h, own):
        return ot.Paths.from_response(h, times, own, 0.5, ridge=1e-4).response(times, delays)

    inputs = random_frames(6, 2).requires_grad_(), (delays + 0.03).requires_grad_()
    assert torch.autograd.gradcheck(round_trip, inputs)


def test_a_ridge_keeps_noisy_snapshots_from_giving_huge_gains():
    times = torch.linspace(0, 1e-3, 14, dtype=torch.float64)
    h = band_limited(times, 1300, 3)
    h = h / h.abs().square().mean().sqrt() + 0.1 * random_frames(14, 3)
    without, ridged = (
        ot.Paths.from_response(h, times, whole_delays(3), 1300, x) for x in (0, 0.01)
    )
    assert ridged.gain.abs().max() < 2 < 20 < without.gain.abs().max()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"h": torch.ones(3, 20)}, "Pass its transpose"),
        ({"delays": [0.0, 1e-6]}, "2 delays"),
        ({"times": np.arange(20)}, "Give times in seconds"),
        ({"times": np.full(20, np.nan)}, "times must be a list of finite"),
        ({"delays": range(3)}, "delays are whole numbers"),
        ({"h": torch.full((20, 3), torch.nan)}, "h must be finite"),
        ({"has_antennas": True}, "rx, tx"),
        ({"ridge": -1}, "ridge=-1"),
    ],
)
def test_a_response_that_does_not_fit_its_axes_is_refused(changes, words):
    usual = {"h": torch.ones(20, 3), "times": np.arange(20) / 1e4, "delays": [0, 1e-6, 2e-6]}
    with pytest.raises(ValueError, match=words):
        ot.Paths.from_response(**usual | changes, max_doppler=500)


def test_a_filter_that_is_faster_than_stated_gives_a_warning():
    times = torch.linspace(0, 1e-3, 200, dtype=torch.float64)
    with pytest.warns(UserWarning, match="Raise max_doppler"):
        ot.Paths.from_response(band_limited(times, 9000, 3), times, whole_delays(3), 1000)


def test_uneven_delays_have_no_sinc():
    with pytest.raises(ValueError, match="even steps"):
        ot.Paths([1.0], [0.0], [0.0]).response([0.0], [0, 1e-6, 3e-6])


def test_tap_channel_warns_of_a_filter_unless_its_first_bin_is_stated():
    waveform, h = ot.waveforms.Sampled(GRID), random_frames(GRID.size, 4)
    with pytest.warns(UserWarning, match="from_response"):
        waveform.tap_channel(h)
    with warnings.catch_warnings(action="error"):
        waveform.tap_channel(h, (0, 0))
        ot.waveforms.Sampled(ot.Grid(8, 1, 15e3)).tap_channel(random_frames(8, 1))


@pytest.mark.parametrize(
    ("name", "antennas"), [("sampled", {}), ("sampled", TWO_BY_THREE), ("ofdm_prefix_5", {})]
)
def test_a_basis_models_coefficients_are_those_of_the_filter_that_the_pilot_met(name, antennas):
    source = simulator(name, "block", (32, 12), JAKES, dtype=torch.complex128, **antennas)
    link, frames = source.link, source.draw(2)
    times, (rx, tx) = link.waveform.sample_times, (link.rx_antennas, link.tx_antennas)
    basis = torch.exp(2j * torch.pi * times[:, None] * torch.tensor([-1000.0, 200.0]))
    coefficients = random_frames(2, rx, tx, 3, 2)
    delay = whole_delays(3).repeat_interleave(2).expand(2, -1)
    doppler = torch.tensor([-1000.0, 200.0]).double().tile(2, 3)
    gain = coefficients.flatten(-2) * torch.exp(2j * torch.pi * delay * doppler)[:, None, None]
    parts = {"gain": gain, "delay": delay, "doppler": doppler, "power": torch.ones_like(delay)}
    frames = type(frames)(link, **frames.tensors() | parts)
    model = ot.sensing.basis_model(link, frames.observe(120, 120), basis)
    flat = coefficients.flatten(2) if antennas else coefficients.flatten(1)
    assert relative_error(flat @ model.matrix.T, model.y) < 1e-3
    assert decibels(frames.nmse(model.channel(flat))) < -60


def test_a_basis_that_is_not_smooth_on_the_waveforms_clock_is_refused():
    frames = simulator("zak_sinc").draw(1)
    link, seen = frames.link, frames.observe(20, 20)
    with pytest.raises(ValueError, match="sample_times"):
        ot.sensing.basis_model(link, seen, torch.linspace(-1, 1, link.grid.size)[:, None])
    with pytest.raises(ValueError, match=r"must be \[288, K\]"):
        ot.sensing.basis_model(link, seen, torch.ones(3, link.grid.size))


@pytest.mark.parametrize("ridge", [0.0, 1.0])
def test_bem_is_the_regression_on_delayed_pilots_times_its_exponentials(ridge):
    source = simulator(
        "sampled", ot.pilots.Chirp(), (32, 12), JAKES, dtype=torch.complex128, whole_bins="delay"
    )
    frames, link = source.draw(1), source.link
    seen, time = frames.observe(15, 15), torch.arange(384) / 384
    sent = (
        link.waveform.modulate(link.layout.pilot[0].to(torch.complex128)) * seen.pilot_energy.sqrt()
    )
    tones = torch.exp(2j * torch.pi * time[:, None].double() * torch.arange(-3, 4) / 2) / 21**0.5
    columns = torch.cat([tones * sent.roll(tap)[:, None] for tap in range(3)], 1)
    gram = columns.mH @ columns + ridge * seen.noise_var * torch.eye(21)
    found = torch.linalg.solve(gram, columns.mH @ link.waveform.modulate(seen.pilot[0]))
    expected = tones @ found.view(3, 7).T
    paths = BEM(link, ridge=ridge)(seen).paths
    assert (
        relative_error(paths.response(link.waveform.sample_times, whole_delays(3))[0], expected)
        < 2e-3
    )


def test_its_slepian_sequences_are_scipys():
    link = simulator(shape=(32, 12), channel=JAKES).link
    doppler, amplitudes = _slepians(link, spare=1)
    ours = torch.exp(2j * torch.pi * torch.arange(384.0)[:, None] / 384 * doppler) @ amplitudes
    theirs = torch.from_numpy(dpss(384, link.spread.max_doppler, 5).copy()).to(ours)
    overlap = (theirs @ ours).abs().diagonal() / ours.norm(dim=0)
    assert overlap.tolist() == pytest.approx([1] * 5, abs=2e-3)


@pytest.mark.parametrize("options", [{}, {"basis": "slepian"}])
@pytest.mark.parametrize(
    ("name", "pilots", "antennas"),
    [
        ("zak_sinc", "exclusive", {}),
        ("sampled", "embedded", {}),
        ("afdm", "embedded", {}),
        ("ofdm_prefix_5", "scattered", {}),
        ("sampled", "block", TWO_BY_THREE),
    ],
)
def test_on_jakes_taps_at_whole_delays_bem_is_within_3_db_of_wiener(
    name, pilots, antennas, options
):
    channel = ot.fading.DelayProfile("veh_a", 1500.0, rays=16)
    source = simulator(name, pilots, (64, 12), channel, whole_bins="delay", **antennas)
    frames, link = source.draw(32), source.link
    for snr_db in (0, 20):
        seen = frames.observe(snr_db, 20)
        bem, wiener = (decibels(frames.nmse(x(seen))) for x in (BEM(link, **options), Wiener(link)))
        assert bem < wiener + 3


def test_the_floor_of_a_filter_is_the_energy_of_the_sinc_beyond_its_taps():
    half = ot.fading.FixedPaths([1.5 * GRID.delay_resolution], [700.0], line_of_sight=True)
    frames = simulator(shape=(32, 48), channel=half).draw(2)
    expected = 1 - (np.sinc(np.arange(4) - 1.5) ** 2).sum()
    assert filter_floor(frames, range(4)).tolist() == pytest.approx([expected] * 2, rel=0.1)


@pytest.mark.parametrize("shape", [(64, 12), (24, 10)])
@pytest.mark.parametrize("spare", [0, 2, 6])
def test_with_spare_taps_it_reaches_the_floor_of_its_longer_filter(spare, shape):
    frames = simulator("sampled", shape=shape).draw(8)
    link, seen = frames.link, frames.observe(40, 40)
    taps = range(-spare, link.spread.cover.delays.stop + spare)
    bem, floor = BEM(link, spare_taps=spare), decibels(filter_floor(frames, taps))
    assert decibels(frames.nmse(bem(seen))) == pytest.approx(floor, abs=0.5)
    with_data = bem.fit_with_data(frames.observe(0, 40), frames.symbols).flat_channel(link)
    # Behind data, what the filter misses acts as noise on each of its 7 tones a tap.
    excess = -10 * np.log10(1 - 7 * len(taps) / link.grid.size)
    assert floor - 0.5 < decibels(frames.nmse(with_data)) < floor + 0.5 + excess
    delays = torch.tensor(taps) * link.grid.delay_resolution
    model = ot.sensing.basis_model(link, seen, KarhunenLoeve(link).basis, delays)
    least_squares = model.channel(model.y @ model.matrix.pinverse().T)
    assert decibels(frames.nmse(least_squares)) == pytest.approx(floor, abs=0.5)


@pytest.mark.parametrize(
    ("setting", "is_noted"),
    [("whole_bins=none", True), ("channel.max_doppler=0", True), ("whole_bins=delay", False)],
)
def test_a_row_says_where_its_filters_length_sets_its_floor(setting, is_noted):
    words = "estimators=[bem,wiener]", "pilot_snr_db=[30]", "data_snr_db=[15]", "unseen=false"
    experiment = ot.benchmark.Experiment("zak_hybrid", *words, setting)
    notes = experiment.sweep(frames=8).set_index("estimator")["note"].fillna("")
    assert ("a filter on whole delays" in notes["bem"]) == is_noted
    assert not notes["wiener"]


class OwnFilter(ot.estimators.Estimator):
    """Reads a point pilot's echoes off the samples, as a paper's script would."""

    uses_data = False

    def forward(self, seen):
        waveform, (M, N) = self.link.waveform, self.link.grid.shape
        sent = waveform.modulate(self.link.layout.pilot[0]).to(seen.pilot)[M // 2 :: M]
        echoes = waveform.modulate(seen.pilot).unflatten(-1, (N, M))[..., M // 2 : M // 2 + 3]
        h = echoes / sent[:, None] / seen.pilot_energy.sqrt()[..., None, None]
        times, delays = waveform.sample_times[M // 2 + 1 :: M], whole_delays(3)
        return waveform.channel(ot.Paths.from_response(h, times, delays, 1500, ridge=0.01))


KarhunenLoeve = runpy.run_path(str(ROOT / "examples/basis_expansion.py"))["KarhunenLoeve"]


@pytest.mark.parametrize("outer", [Turbo, ot.receivers.Joint])
@pytest.mark.parametrize("kind", [BEM, KarhunenLoeve, OwnFilter])
def test_an_estimator_of_a_filter_gains_from_the_data_inside_the_rounds(kind, outer):
    source = simulator("sampled", "exclusive", (32, 12), JAKES, whole_bins="delay")
    frames, inner = source.draw(6), kind(source.link)
    seen = frames.observe(0, 20)
    found = outer(source.link, estimator=inner).receive(seen, None)[0].channel
    assert decibels(frames.nmse(found)) < decibels(frames.nmse(inner(seen))) - 8


def test_a_filter_is_carried_forward_in_time_by_its_tones():
    times = torch.linspace(0, 2e-3, 30, dtype=torch.float64)
    h = band_limited(torch.cat([times, times[:15] + 0.9e-3]), 1000, 3)
    later = ot.Paths.from_response(h[:30], times, whole_delays(3), 1000).after(0.9e-3)
    assert relative_error(later.response(times[:15], whole_delays(3)), h[30:]) < 1e-4


def test_the_example_is_short_and_keeps_the_rules_of_an_estimator():
    assert len((ROOT / "examples/basis_expansion.py").read_text("utf-8").splitlines()) < 30
    ot.testing.check_estimator(KarhunenLoeve)
