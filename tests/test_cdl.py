"""The clustered delay lines against Sionna's, and what many antennas ask of the bounds."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.bounds import limits
from otfs_torch.data.saved import SavedFrames, save_frames
from otfs_torch.evaluation.identity import frames_identity
from otfs_torch.fading.base import SPEED_OF_LIGHT, with_antennas
from otfs_torch.runtime.accuracy import AccuracyWarning
from otfs_torch.simulation.screening import Screened
from tests.helpers import decibels, relative_error, simulator

CARRIER, SPEED, RATE, DRAWS = 4e9, 60.0, 4000.0, 1500


def ours(profile, uplink, direction):
    """Gains [draws, rx, tx, cluster, time] and the clusters' delays."""
    model = ot.fading.CDL(
        f"cdl_{profile.lower()}",
        3e-7,
        speed_kmh=3.6 * SPEED,
        direction_deg=direction,
        uplink=uplink,
    )
    rng, direct = np.random.default_rng(0), int(profile in "DE")
    draws = model.draw_many(rng, "test", range(DRAWS))
    gain = with_antennas(rng, draws, "array", 3, 2)
    starts = np.append(0, np.arange(direct + 20, gain.shape[-1], 20))
    turns = (np.exp(2j * np.pi * draws.doppler * n / RATE)[:, None, None] for n in range(8))
    clusters = np.stack([np.add.reduceat(gain * turn, starts, -1) for turn in turns], -1)
    order = np.argsort(draws.delay[0, starts], kind="stable")
    return clusters[..., order, :], draws.delay[0, starts][order]


def sionnas(profile, uplink, direction):
    import sionna.phy
    from sionna.phy.channel.tr38901 import CDL, AntennaArray

    sionna.phy.config.seed = 1
    rx, tx = (AntennaArray(1, count, "single", "V", "omni", CARRIER) for count in (3, 2))
    angle = np.radians(direction)
    model = CDL(
        profile,
        3e-7,
        CARRIER,
        *((tx, rx, "uplink") if uplink else (rx, tx, "downlink")),
        ut_orientation=torch.zeros(3),
        ut_velocity=SPEED * torch.tensor([np.cos(angle), np.sin(angle), 0.0]),
    )
    a, tau = (
        torch.cat(x) for x in zip(*(model(DRAWS // 10, 8, RATE) for _ in range(10)), strict=True)
    )
    return a[:, 0, :, 0].numpy(), tau[0, 0, 0].numpy()


def assert_equal_means(one, other):
    """Within 4.5 standard errors, for samples along the first axis."""
    error = np.sqrt((one.var(0) + other.var(0)) / DRAWS)
    assert (np.abs(one.mean(0) - other.mean(0)) < 4.5 * error + 1e-6).all()


@pytest.mark.parametrize(
    ("profile", "uplink", "direction"), [("C", False, 70.0), ("D", False, 200.0), ("A", True, 0.0)]
)
def test_its_delays_dopplers_and_antennas_agree_with_sionnas(profile, uplink, direction):
    (a, delay), (b, tau) = (x(profile, uplink, direction) for x in (ours, sionnas))
    np.testing.assert_allclose(delay, tau, rtol=1e-5, atol=1e-12)
    assert_equal_means(*(np.abs(x[:, 0, 0, :, 0]) ** 2 for x in (a, b)))  # the delay profile
    # The correlations with the first pair at the first instant, whose transform is the spectrum.
    a, b = ((x * x[:, :1, :1, :, :1].conj()).sum(3) for x in (a, b))
    assert_equal_means(a, b)
    # A mirrored spectrum or array would not pass.
    with pytest.raises(AssertionError):
        assert_equal_means(a[:, 0, 0].conj(), b[:, 0, 0])
    with pytest.raises(AssertionError):
        assert_equal_means(a[..., 0].conj(), b[..., 0])


@pytest.mark.parametrize("profile", "abcde")
def test_its_rms_delay_spread_is_the_one_given_at_unit_power(profile):
    model = ot.fading.CDL(f"cdl_{profile}", 1e-7, speed_kmh=120, carrier=28e9)
    draw = model.draw(np.random.default_rng(0), "test", 0)
    spread = np.sqrt(np.cov(draw.delay, aweights=draw.power, bias=True))
    assert (draw.power.sum(), spread) == (pytest.approx(1), pytest.approx(1e-7, rel=0.01))
    assert np.abs(draw.doppler).max() <= model.max_doppler
    assert model.max_doppler == pytest.approx(120 / 3.6 * 28e9 / SPEED_OF_LIGHT)


def test_in_a_sequence_its_rays_turn_by_their_dopplers_and_keep_their_angles():
    link = simulator("sampled", "block", channel=(model := cdl()), rx_antennas=4).link
    frames = ot.Simulator(link, model, sequence=2).draw(2)
    turn = torch.exp(2j * torch.pi * frames.doppler[0] * frames.timeline.time_at(1))
    assert relative_error(frames.gain[1], frames.gain[0] * turn) < 1e-5
    steps = frames.gain[1, 1:] / frames.gain[1, :-1]
    assert relative_error(steps, steps[:1].expand_as(steps)) < 1e-5


def cdl(**options):
    return ot.fading.CDL("cdl_d", 3e-7, 1300.0, **options)


def test_a_terminal_keeps_its_direction_when_its_rays_die():
    model = cdl(lifetime=1e-4)
    frames = ot.Simulator(simulator(channel=model).link, model, sequence=3).draw(6)
    direct = frames.doppler[:, 0].view(2, 3)
    assert (direct == direct[:, :1]).all()
    assert direct[0, 0] != direct[1, 0]


def test_screened_and_mixed_channels_keep_their_arrays():
    words = "channel=mixture", "channel.channels=[cdl_d,ped_a]", "rx_antennas=3", "screening=2"
    experiment = ot.benchmark.Experiment(
        "zak_hybrid", "grid.delay_bins=16", "grid.doppler_bins=8", *words
    )
    frames = Screened(experiment.simulator, 10.0, 2).simulator.draw(16)
    gain = frames.gain[(frames.power > 0).sum(1) > 4, :, 0, :4]  # Ped-A has four paths
    assert len(gain)
    torch.testing.assert_close(gain[:, 2] / gain[:, 1], gain[:, 1] / gain[:, 0])


def test_the_other_members_of_a_mixture_keep_their_independent_gains():
    mixture = ot.fading.Mixture([cdl(), ot.fading.DelayProfile("ped_a", 900.0)])
    frames = simulator(channel=mixture, rx_antennas=2).draw(16)
    is_cdl = (frames.power > 0).sum(1) > 4
    is_steered = torch.isclose(*frames.gain[:, :, 0, 0].abs().T)
    assert 0 < is_cdl.sum() < 16
    assert torch.equal(is_steered, is_cdl)


def test_saved_frames_of_an_array_tell_the_genie_that_it_is_no_bound(tmp_path):
    source = simulator(shape=(8, 4), channel=cdl(), rx_antennas=2)
    save_frames(file := tmp_path / "cdl.h5", source, {"test": 2}, (10, 10), frames_identity(source))
    rows = {"genie": ot.benchmark.Genie(source.link)}
    found = ot.benchmark.sweep(SavedFrames(file, source.link), rows, pilot_snr_db=10, frames=2)
    assert "takes an array's gains for independent" in found.note.iloc[0]


def test_on_a_board_the_genie_that_knows_the_angles_is_the_bound():
    words = "channel=cdl_d", "waveform=sampled", "rx_antennas=4", "detectors=[]", "unseen=false"
    rows = "estimators=[rg_bl,genie,genie_angles,crlb]", "pilot_snr_db=[0]", "data_snr_db=[15]"
    experiment = ot.benchmark.Experiment(
        "zak_hybrid", "grid.delay_bins=16", "grid.doppler_bins=8", *words, *rows
    )
    found = experiment.sweep(frames=4).set_index("estimator")
    assert found.nmse_db["genie_angles"] < found.nmse_db["genie"] < found.nmse_db["rg_bl"]
    assert list(found.kind[["genie", "genie_angles"]]) == ["oracle", "bound"]
    assert "cannot be resolved in 4 of 4" in found.note["crlb"]


@pytest.mark.parametrize(("rx", "kind"), [(1, "bound"), (4, "oracle")])
def test_the_pilots_genie_is_called_a_bound_only_where_no_estimator_beats_it(rx, kind):
    source = simulator("sampled", "superimposed", channel=cdl(), rx_antennas=rx)
    link = source.link
    rows = {"genie": ot.benchmark.Genie(link, False, True), "rg_bl": ot.estimators.RGBL(link)}
    found = ot.benchmark.sweep(source, rows, pilot_snr_db=30, data_snr_db=40, frames=4)
    genie, estimator = (found[found.estimator == name].iloc[0] for name in rows)
    assert genie.kind == kind
    assert (genie.nmse_db < estimator.nmse_db) == (kind == "bound")


@pytest.mark.parametrize("knows_angles", [False, True])
@pytest.mark.parametrize("snr_db", [10, 40])
@pytest.mark.parametrize(
    ("name", "pilots", "tx"), [("sampled", "embedded", 2), ("zak_gaussian", "superimposed", 1)]
)
def test_the_genie_of_many_gains_weighs_the_data_as_that_of_few_does(
    name, pilots, tx, snr_db, knows_angles, monkeypatch
):
    frames = simulator(name, pilots, dtype=torch.complex128, rx_antennas=2, tx_antennas=tx).draw(2)
    seen, genie = (
        frames.observe(snr_db, snr_db),
        ot.benchmark.Genie(frames.link, False, knows_angles),
    )
    monkeypatch.setattr(limits, "_TOLERANCE", 1e-6)
    by_column = frames.nmse(genie(frames, seen))
    monkeypatch.setattr(limits, "_FEW_GAINS", 0)
    torch.testing.assert_close(frames.nmse(genie(frames, seen)), by_column, rtol=0.003, atol=0)


def test_the_genie_of_more_gains_than_samples_holds_in_very_weak_noise(monkeypatch):
    source = simulator(pilots="superimposed", shape=(16, 4), channel=cdl())
    frames, genie = source.draw(2), ot.benchmark.Genie(source.link, knows_data=False)
    seen = frames.observe(80, 80)
    iterated = frames.nmse(genie(frames, seen))
    monkeypatch.setattr(limits, "_FEW_GAINS", 10**6)
    torch.testing.assert_close(iterated, frames.nmse(genie(frames, seen)), rtol=0.02, atol=0)


def test_the_genie_of_many_gains_says_if_its_solver_stops_short(monkeypatch):
    frames = simulator(pilots="superimposed", channel=cdl(), rx_antennas=2).draw(1)
    monkeypatch.setattr(limits, "_MOST_STEPS", 1)
    with pytest.warns(AccuracyWarning, match="did not converge in 1 steps"):
        ot.benchmark.Genie(frames.link, knows_data=False)(frames, frames.observe(30, 30))


@pytest.mark.parametrize("shape", [(8, 4), (32, 12)])
def test_the_genie_is_the_wiener_filter_of_each_receive_antenna(shape):
    frames = simulator(shape=shape, channel=cdl(), dtype=torch.complex128, rx_antennas=3).draw(1)
    link, seen = frames.link, frames.observe(10, 10)
    rays = ot.Paths(frames.power.sqrt().T + 0j, frames.delay.T, frames.doppler.T)
    atoms = (
        link.waveform.channel(rays)(link.layout.pilot[0]).flatten(1).T * seen.pilot_energy.sqrt()
    )
    gram = atoms.mH @ atoms + seen.noise_var * torch.eye(atoms.shape[1])
    expected = (
        torch.linalg.solve(gram, atoms.mH @ seen.pilot[0].flatten(1).T).T * frames.power.sqrt()
    )
    assert (
        relative_error(ot.benchmark.Genie(link)(frames, seen).paths.gain[0, :, 0], expected) < 1e-5
    )


class Given(ot.fading.ChannelModel):
    """Two users with a path each."""

    def __init__(self):
        super().__init__("given", 4e-6, 900.0)

    def draw(self, rng, split, index):
        paths = ot.fading.faded(rng, np.array([0, 4e-6]), np.array([900.0, -300]), np.ones(2))
        return replace(paths, gain=paths.gain * np.ones((3, 1, 1)) * np.eye(2))


def test_a_model_may_draw_the_gains_of_all_antennas_also_for_screening():
    source = simulator(pilots="block", channel=Given(), tx_antennas=2, rx_antennas=3)
    for frames in (source.draw(4), Screened(source, 10.0, 2).simulator.draw(4)):
        assert ((frames.gain != 0) == torch.eye(2, dtype=torch.bool)).all()
        assert (
            decibels(frames.nmse(ot.estimators.Newton(source.link)(frames.observe(20, 20)))) < -25
        )
    with pytest.raises(ValueError, match=r"drew gains \[3, 2, 2\], but the link has rx_antennas=1"):
        simulator(channel=Given()).draw(1)


def test_gains_for_one_receive_antenna_hold_for_all_of_them():
    class Shared(Given):
        def draw(self, rng, split, index):
            paths = super().draw(rng, split, index)
            return replace(paths, gain=paths.gain[:1])

    shared, each = (
        simulator(pilots="block", channel=kind(), tx_antennas=2, rx_antennas=3).draw(2)
        for kind in (Shared, Given)
    )
    assert torch.equal(shared.gain, each.gain)


def test_a_model_need_not_be_a_subclass(tmp_path):
    class Plain:
        name, min_delay, max_delay = "plain", 0.0, 4e-6

        def draw(self, rng, split, index):
            return ot.fading.faded(rng, np.array([0, 4e-6]), np.array([900.0, -300]), np.ones(2))

    source = ot.Simulator(simulator(channel=Given()).link, Plain())
    save_frames(file := tmp_path / "own.h5", source, {"test": 2}, (10, 10), frames_identity(source))
    rows = {"genie": ot.benchmark.Genie(source.link)}
    for frames in (source, SavedFrames(file, source.link)):
        found = ot.benchmark.sweep(frames, rows, pilot_snr_db=10, frames=2)
        assert found.kind.iloc[0] == "bound"
        assert found.nmse_db.iloc[0] < -15
