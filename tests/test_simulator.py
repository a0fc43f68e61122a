import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import otfs_torch as ot
from otfs_torch.config.catalog import options
from otfs_torch.config.composing import compose
from otfs_torch.config.setup import Setup
from otfs_torch.core.transforms import sfft
from otfs_torch.data.stream import FrameStream
from otfs_torch.linalg.tensors import energy
from tests.helpers import PILOTS, WAVEFORMS, random_frames, relative_error, simulator, vector


def draws(model, count=3000):
    rng = np.random.default_rng(0)
    found = [model.draw(rng, "test", index) for index in range(count)]
    return (np.array([getattr(d, name) for d in found]) for name in ("gain", "delay", "doppler"))


@pytest.mark.parametrize("name", sorted(set(options("channel")) - {"path_list", "measured"}))
def test_every_channel_has_unit_power_inside_its_spread(name):
    model = Setup(compose([f"channel={name}"])).channel
    rng = np.random.default_rng(0)
    found = [model.draw(rng, "test", index) for index in range(2000)]
    assert np.mean([np.sum(abs(draw.gain) ** 2) for draw in found]) == pytest.approx(1, abs=0.07)
    for draw in found:
        assert 0 <= draw.delay.min() <= draw.delay.max() <= model.max_delay
        assert model.min_doppler <= draw.doppler.min() <= draw.doppler.max() <= model.max_doppler


@pytest.mark.parametrize(
    ("profile", "rms_ns"),
    {"veh_a": 370.4, "veh_b": 4001.4, "ped_a": 46.0, "ped_b": 633.4, "epa": 43.1, "eva": 356.7,
     "etu": 990.9, "tdl_a": 100.0, "tdl_b": 100.0, "tdl_c": 100.0, "tdl_d": 99.4, "tdl_e": 100.0,
     }.items(),
)  # fmt: skip
def test_profiles_have_their_published_delay_spread(profile, rms_ns):
    model = ot.fading.DelayProfile(profile, 100.0, delay_spread=1e-7 if "tdl" in profile else None)
    draw = model.draw(np.random.default_rng(0), "test", 0)
    rms = np.sqrt(draw.power @ draw.delay**2 - (draw.power @ draw.delay) ** 2)
    assert rms * 1e9 == pytest.approx(rms_ns, abs=0.06)


def test_line_of_sight_does_not_fade_and_a_speed_gives_its_doppler():
    model = ot.fading.DelayProfile("tdl_d", speed_kmh=220, carrier=4e9, delay_spread=1e-7)
    gain, _, doppler = draws(model)
    assert model.max_doppler == pytest.approx(815.4, abs=0.1)
    assert np.ptp(abs(gain[:, 0])) < 1e-12
    assert 10 * np.log10(abs(gain[0, 0]) ** 2 / np.mean(abs(gain[:, 1]) ** 2)) == pytest.approx(
        13.3, abs=0.3
    )
    assert np.std(doppler[:, 1]) == pytest.approx(815.4 / 2**0.5, rel=0.03)


def test_the_papers_channels_lie_where_they_say():
    gain, delay, doppler = draws(ot.fading.Aeronautical(max_doppler=1700.0))
    assert abs(gain[:, 0]) ** 2 == pytest.approx(10**1.5 / (1 + 10**1.5))
    assert (delay[:, 0] == 0).all()
    assert (doppler[:, 0] == 1700).all()
    _, delay, _ = draws(ot.fading.RandomPaths(8e-6, 1700.0, paths=5, staggered=True))
    assert delay.min(0) * 1e6 == pytest.approx([0, 1, 3, 5, 7], abs=0.01)
    assert delay.max(0) * 1e6 == pytest.approx([0, 2, 4, 6, 8], abs=0.01)


def test_array_gains_have_rank_one_and_independent_gains_do_not():
    source = simulator(rx_antennas=4, tx_antennas=3)
    for kind, rank in (("array", 1), ("independent", 3)):
        gain = ot.Simulator(source.link, source.channel, antenna_gains=kind).draw(400).gain
        assert (torch.linalg.matrix_rank(gain.movedim(-1, 1), rtol=1e-5) == rank).all()
        assert float(energy(gain).mean()) == pytest.approx(1, abs=0.1)


def test_a_frame_is_the_same_in_any_batch_and_splits_share_nothing():
    source, state = simulator("zak_gaussian"), (torch.get_rng_state(), np.random.get_state()[1])
    whole, part = source.draw(6), source.draw(2, start=3)
    for name, value in part.tensors().items():
        torch.testing.assert_close(value, whole.tensors()[name][3:5])
    others = [source.draw(6, split=split) for split in ("train", "validation")]
    others.append(simulator("zak_gaussian", seed=1).draw(6))
    assert torch.cat([frames.delay for frames in (whole, *others)]).unique().numel() == 4 * 18
    assert torch.equal(state[0], torch.get_rng_state())
    assert np.array_equal(state[1], np.random.get_state()[1])


@pytest.mark.parametrize("workers", [0, 2])
def test_ranks_and_workers_stream_every_frame_once(workers):
    def streamed(rank, first_step=0):
        stream = FrameStream(simulator(), "train", 2, 20, first_step, rank, ranks=2)
        batches = DataLoader(stream, batch_size=None, num_workers=workers)
        return [int(index) for batch in batches for index in batch["identity"]]

    assert sorted(streamed(0) + streamed(1)) == list(range(20))
    assert streamed(1, first_step=3) == streamed(1)[6:]


@pytest.mark.parametrize("whole_bins", ["delay", "doppler", "both"])
def test_rounding_to_whole_bins_changes_nothing_else(whole_bins):
    plain, rounded = simulator().draw(8), simulator(whole_bins=whole_bins).draw(8)
    steps = {
        "delay": plain.link.grid.delay_resolution,
        "doppler": plain.link.grid.doppler_resolution,
    }
    for name, value in plain.tensors().items():
        if name in steps and whole_bins in (name, "both"):
            value = (value / steps[name]).round() * steps[name]
        assert torch.equal(rounded.tensors()[name], value), name


@pytest.mark.parametrize("pilots", PILOTS)
@pytest.mark.parametrize("name", WAVEFORMS)
def test_sent_energy_over_the_noise_variance_is_the_snr_asked_for(name, pilots):
    awgn = ot.fading.FixedPaths([0.0], [0.0], line_of_sight=True)
    source = simulator(name, pilots, channel=awgn, constellation=ot.QAM(16))
    frames, link = source.draw(200), source.link
    seen, clean = frames.observe(7, 12), frames.observe(7 + 200, 12 + 200)
    noise_var = float(energy(seen.data - clean.data, 2).mean()) / link.grid.size
    assert noise_var == pytest.approx(10**-1.2, rel=0.03)

    def sent_energy(x):
        # A matched receiver's output x̃ for a unit path gives the energy on the air as ⟨x, x̃⟩.
        waveform = link.waveform.replace(grid=ot.Grid(*x.shape[-2:], 15e3))
        return float((x.conj() * waveform(x, ot.Paths([1], [0], [0]))).real.sum((-2, -1)).mean())

    pilot = (sfft(link.pilot) if pilots == "block" else link.pilot) * seen.pilot_energy[0].sqrt()
    assert sent_energy(pilot) / pilot.numel() / noise_var == pytest.approx(10**0.7, rel=0.03)
    per_symbol = sent_energy(frames.symbols) / int(link.data_mask.sum())
    assert per_symbol / noise_var == pytest.approx(10**1.2, rel=0.04)


def test_an_embedded_frame_is_one_tensor_with_no_data_in_its_guard():
    source = simulator("zak_sinc", "embedded", (64, 24), ot.fading.DelayProfile("veh_a", 815.0))
    frames = source.draw(2)
    seen = frames.observe(20, 20)
    assert seen.pilot is seen.data
    assert (~source.link.data_mask).all(1).nonzero()[:, 0].tolist() == list(range(20, 45))
    assert source.link.overhead == 25 / 64
    assert torch.equal(frames.symbols[0, 0] != 0, source.link.data_mask)
    assert frames.bits.shape[-1] == 2 * 39 * 24


@pytest.mark.parametrize("tx", [1, 2, 3, 4])
def test_overheads_of_the_mimo_papers_table_vi_come_out_of_the_layouts(tx):
    def overhead(*overrides):
        return Setup(compose([*overrides, f"tx_antennas={tx}"])).link.overhead

    assert overhead("+exp=mimo_rg") == pytest.approx(0.2)
    assert overhead("+exp=mimo_mmwave") == pytest.approx(0.11, abs=0.005)
    guard = ["pilots=embedded", "pilots.guard_delay=32", "pilots.guard_doppler=16"]
    if tx < 3:  # with more antennas the paper's guard is taller than the grid
        assert overhead("+exp=mimo_mmwave", *guard) == pytest.approx(
            (0.13, 0.197)[tx - 1], abs=0.002
        )
    assert overhead("+exp=mimo_embedded") == (6 * tx + 5) * 9 / 1024


def test_probe_nmse_matches_the_dense_frobenius_one():
    source = simulator("zak_sinc", shape=(16, 12), dtype=torch.complex128)
    frames = source.draw(48)
    estimate = ot.estimators.Hybrid(source.link)(frames.observe(15, 15))
    true, found = frames.channel.matrix(), estimate.matrix()
    dense = energy(true - found, 2) / energy(true, 2)
    assert float(frames.nmse(estimate).mean() / dense.mean()) == pytest.approx(1, abs=0.04)
    x = random_frames(16, 12)
    assert relative_error(true @ vector(x), vector(frames.channel(x))) < 1e-12
