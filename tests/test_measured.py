"""Files of responses, replayed: against Sionna, the uwa-channels package and closed forms."""

import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import otfs_torch as ot
from otfs_torch.fading import Measured
from otfs_torch.fading.recorded.responses import ResponseFile
from tests.helpers import decibels, fading_taps, relative_error, save_v73

SEA = ot.Grid(64, 8, 15.625)  # a kilohertz for half a second
SEA_WORDS = "grid.delay_bins=64", "grid.doppler_bins=8", "grid.spacing=15.625", "waveform=sampled"


def watermark(folder, seconds=60, rate=16.0, name="sea.mat", **changes):
    h = np.pad(fading_taps(np.arange(int(seconds * rate)) / rate), [(0, 0), (3, 11)])
    scipy.io.savemat(folder / name, {"h": h, "fs_t": rate, "fs_tau": 1000.0, "fc": 12e3} | changes)
    return folder / name


def replaying(channel, waveform=None, antennas=(1, 1), **options):
    link = ot.Link(
        waveform or ot.waveforms.Sampled(SEA),
        ot.pilots.Exclusive() if antennas[1] == 1 else ot.pilots.Block(8),
        channel.max_delay,
        channel.max_doppler,
        min_doppler=channel.min_doppler,
        rx_antennas=antennas[0],
        tx_antennas=antennas[1],
    )
    return ot.Simulator(link, channel, dtype=torch.complex128, **options)


def spectrum(frames, number, times, frequencies):
    """A frame's H[rx, tx, times, frequencies], straight from its paths."""
    gain, delay, doppler = (x[number].numpy() for x in (frames.gain, frames.delay, frames.doppler))
    along = gain[..., None, :] * np.exp(2j * np.pi * doppler * (times[:, None] - delay))
    return along @ np.exp(-2j * np.pi * delay[:, None] * frequencies)


def error_db(found, expected):
    return 20 * np.log10(relative_error(found, expected))


def from_sionna(model, snapshots, rate):
    import sionna.phy
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import TDL, AntennaArray, UMa

    sionna.phy.config.seed = 2
    if model == "tdl":
        return TDL("C", 3e-7, 4e9, min_speed=140.0, num_rx_ant=2)(5, snapshots, rate)
    terminal, station = (AntennaArray(1, n, "single", "V", "omni", 4e9) for n in (1, 2))
    uma = UMa(4e9, "low", terminal, station, "uplink", enable_pathloss=False)
    uma.set_topology(
        *gen_single_sector_topology(3, 2, "uma", min_ut_velocity=50, max_ut_velocity=90)
    )
    return uma(snapshots, rate)


@pytest.mark.parametrize("snapshots", [14, 300])
@pytest.mark.parametrize("model", ["tdl", "uma"])
def test_sionnas_channels_give_its_own_frequency_response(model, snapshots, tmp_path):
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

    a, tau = from_sionna(model, snapshots, 15e3)
    np.savez(tmp_path / "cir.npz", a=a.numpy(), tau=tau.numpy())
    frequencies = subcarrier_frequencies(64, 15e3)
    theirs = cir_to_ofdm_channel(frequencies, a, tau).permute(0, 1, 3, 2, 4, 5, 6).flatten(0, 2)
    channel = Measured(tmp_path / "cir.npz", time_rate=15e3, normalize="none")
    source = replaying(channel, ot.waveforms.Sampled(ot.Grid(64, 14, 15e3)), (2, 1))
    frames = source.draw(12)
    assert not frames.outside.any()
    for number in range(12):
        record, zero = source.origin(number)
        times = np.arange(snapshots) / 15e3 - zero
        within = (times >= 0) & (times <= 14 / 15e3)
        assert within.sum() >= 14
        found = spectrum(frames, number, times[within], frequencies.numpy())
        assert error_db(found, theirs[record][:, :, within]) < -50


def test_a_sounders_subcarriers_give_the_channel_between_them_too(tmp_path):
    delays, frequencies = (
        np.array([0, 0.4, 1.1, 1.9, 2.6, 3.3]) * 1e-6,
        (np.arange(256) - 128) * 3e4,
    )
    np.savez(
        tmp_path / "sounder.npz",
        H=fading_taps(np.arange(2000) / 1e4, 900)
        @ np.exp(-2j * np.pi * delays[:, None] * frequencies),
        dt=1e-4,
        df=3e4,
    )
    channel = Measured(tmp_path / "sounder.npz", normalize="none")
    assert (channel.first_delay, channel.max_delay) == (0, pytest.approx(3.4e-6, abs=0.2e-6))
    # The band holds all Dopplers, with a margin of at most two cells of the survey's resolution.
    assert 900 <= -channel.min_doppler < 900 + 2 * 1e4 / 64
    assert 900 <= channel.max_doppler < 900 + 2 * 1e4 / 64
    source = replaying(channel, ot.waveforms.Zak(ot.Grid(64, 24, 15e3)))
    times, band = np.linspace(-0.8e-3, 0.8e-3, 9), np.linspace(-4.8e5, 4.8e5, 21)
    expected = fading_taps(times + source.origin(3)[1], 900) @ np.exp(
        -2j * np.pi * delays[:, None] * band
    )
    assert error_db(spectrum(source.draw(4), 3, times, band)[0, 0], expected) < -50


def sounded(times, frequencies):
    delays = np.array([0, 0.4, 1.1, 1.9, 2.6, 3.3]) * 1e-3
    return fading_taps(times) @ np.exp(-2j * np.pi * delays[:, None] * frequencies)


def test_subcarriers_in_fft_order_are_refused_until_that_is_stated(tmp_path):
    H = sounded(np.arange(400) / 16, np.fft.fftfreq(128, 1 / 1280))
    np.savez(file := tmp_path / "fft.npz", H=H, fs_t=16, df=10)
    with pytest.raises(ValueError, match="fft_order=true"):
        Measured(file)
    source = replaying(Measured(file, fft_order=True, normalize="none"))
    times, band = np.linspace(0, 0.5, 5), np.linspace(-500, 500, 21)
    expected = sounded(times + source.origin(1)[1], band)
    assert error_db(spectrum(source.draw(2), 1, times, band)[0, 0], expected) < -50


def test_guards_and_a_null_at_dc_count_as_not_measured(tmp_path):
    bins = np.arange(128) - 64
    H = sounded(np.arange(400) / 16, 10.0 * bins) * (bins != 0)
    np.savez(tmp_path / "wide.npz", csi=H * (abs(bins) < 56), fs_t=16, df=10)
    np.savez(tmp_path / "narrow.npz", csi=H * (abs(bins) < 40), fs_t=16, df=10)
    source = replaying(channel := Measured(tmp_path / "wide.npz", normalize="none"))
    times, band = np.linspace(0, 0.5, 5), np.linspace(-500, 500, 21)
    expected = sounded(times + source.origin(1)[1], band) * np.exp(
        2j * np.pi * band * channel.first_delay
    )
    assert error_db(spectrum(source.draw(2), 1, times, band)[0, 0], expected) < -50
    with pytest.raises(ValueError, match="too narrow: it covers 790 Hz"):
        replaying(Measured(tmp_path / "narrow.npz"))


def test_a_null_of_any_record_counts_as_not_measured(tmp_path):
    bins = np.arange(128) - 64
    H = sounded(np.arange(400) / 16, 10.0 * bins)
    np.savez(file := tmp_path / "two.npz", csi=[H, H * (bins != 9)], fs_t=16, df=10)
    source = replaying(channel := Measured(file, axes="record,time,frequency", normalize="none"))
    (record, zero), times, band = source.origin(1), np.linspace(0, 0.5, 5), np.arange(-500, 501, 10)
    expected = sounded(times + zero, band) * np.exp(2j * np.pi * band * channel.first_delay)
    assert record == 1
    assert error_db(spectrum(source.draw(2), 1, times, band)[0, 0], expected) < -50


def test_taps_that_wrap_round_are_refused_until_their_precursors_are_stated(tmp_path):
    h = np.roll(np.pad(fading_taps(np.arange(400) / 16), [(0, 0), (0, 58)]), -2, 1)
    with pytest.raises(ValueError, match="precursors, the number"):
        Measured(file := watermark(tmp_path, h=h))
    channel = Measured(file, precursors=16)
    assert (channel.first_delay, channel.max_delay) == pytest.approx((-2e-3, 5e-3))


@pytest.mark.parametrize(("stated", "most_db"), [(3.0, -50), (2.5, -3)])
def test_a_stated_doppler_below_the_files_own_only_cuts_its_spectrum(stated, most_db, tmp_path):
    source = replaying(Measured(watermark(tmp_path), max_doppler=stated, normalize="none"))
    times, paths = source.link.waveform.sample_times, source.draw(8).paths
    h = [fading_taps(times.numpy() + source.origin(number)[1]) for number in range(8)]
    assert error_db(paths.response(times, np.arange(6) / 1e3), np.array(h)) < most_db
    assert paths.gain.abs().max() < 5


def test_a_line_of_sight_does_not_make_all_frames_one_channel(tmp_path):
    h = fading_taps(np.arange(960) / 16, fastest=1.0) + np.eye(6)[0] * 1.3
    assert len(replaying(Measured(watermark(tmp_path, h=h))).draw(64).identity.unique()) > 10


def test_a_sequence_and_its_leading_pilot_each_meet_the_filter_of_their_own_time(tmp_path):
    channel = Measured(watermark(tmp_path), normalize="none")
    assert (channel.first_delay, channel.max_delay) == pytest.approx((3e-3, 5e-3))
    source = replaying(channel, sequence=3, pilot_lead=2)
    frames, times, delays = source.draw(6), source.link.waveform.sample_times, np.arange(6) / 1e3
    for paths, earlier in ((frames.paths, 0), (frames.at_pilot.paths, source.timeline.lead)):
        h = [fading_taps(times.numpy() + source.origin(number)[1] - earlier) for number in range(6)]
        assert error_db(paths.response(times, delays), np.array(h)) < -50
    assert source.origin(4)[1] - source.origin(3)[1] == pytest.approx(source.timeline.time_at(1))


def test_a_file_with_far_finer_taps_and_snapshots_than_the_link_needs_few_paths(tmp_path):
    np.save(tmp_path / "fine.npy", fading_taps(np.arange(30000) / 3000, count=6).repeat(12, 1))
    options = {"axes": "time,delay", "time_rate": 3000, "delay_rate": 16e3, "normalize": "none"}
    source = replaying(Measured(tmp_path / "fine.npy", **options))
    frames, times, band = source.draw(3), np.linspace(0, 0.5, 11), np.linspace(-500, 500, 11)
    h = fading_taps(times + source.origin(2)[1]).repeat(12, 1)
    expected = h @ np.exp(-2j * np.pi * np.arange(72)[:, None] / 16e3 * band)
    assert len(frames.delay.unique()) < 20
    assert error_db(spectrum(frames, 2, times, band)[0, 0], expected) < -50


def test_a_link_whose_subcarriers_count_from_zero_meets_the_middle_of_the_files_band(tmp_path):
    channel = Measured(watermark(tmp_path))
    centred, above = (
        replaying(channel, x(SEA)) for x in (ot.waveforms.Sampled, ot.waveforms.Multicarrier)
    )
    times, band = np.linspace(0, 0.5, 5), np.linspace(-500, 500, 5)
    expected = spectrum(centred.draw(1), 0, times, band)
    assert error_db(spectrum(above.draw(1), 0, times, band + 500), expected) < -100


@pytest.mark.parametrize("taken_out", ["", "theta_hat", "phi_hat", "f_resamp"])
def test_a_signal_meets_the_channel_that_uwa_channels_replays(taken_out, tmp_path):
    from uwa_channels import replay

    fs, fc, seconds = 48000, 6000.0, 20
    rates = {"params/fs_delay": 4000.0, "params/fs_time": 40.0, "params/fc": fc, "version": 1.0}
    h = np.pad(
        fading_taps(np.arange(40 * seconds) / 40, 1.0, shape=(2,)), [(0, 0), (0, 0), (0, 10)]
    )
    time = np.arange(4000 * seconds) / 4000
    phase = 2 * np.pi * np.array([1.5 * time + 0.3 * np.sin(time), 1.4 * time])
    extra = {taken_out: 0.9997 if taken_out == "f_resamp" else phase} if taken_out else {}
    save_v73(file := tmp_path / "blue.mat", h_hat=h.transpose(2, 0, 1), **rates, **extra)
    source = replaying(Measured(file, normalize="none"), antennas=(2, 1))
    frames, start = source.draw(3), round(4000 * source.origin(2)[1])
    times, tones = np.arange(int(0.5 * fs)) / fs, np.array([-430.0, -50, 310])
    with h5py.File(file) as store:
        sent = np.cos(2 * np.pi * (fc + tones) * times[:, None]).sum(1)
        passband = replay(sent, fs, [0, 1], store, start)[: len(times)]
    # A tone's echo is H(t, f) times that tone, but for the receiver's timing and first phase.
    late = start / 4000 - source.origin(2)[1]
    gains = spectrum(frames, 2, times + late, tones)[:, 0]
    echoes = gains * np.exp(2j * np.pi * (fc + tones) * times[:, None])
    middle = slice(2000, -2000)
    for receiver in range(2):
        columns = echoes[receiver, middle]
        theirs = passband[middle, receiver]
        parts = np.linalg.lstsq(np.hstack([columns.real, -columns.imag]), theirs)[0]
        weights = parts[:3] + 1j * parts[3:]
        assert error_db((columns @ weights).real, theirs) < -40
        assert np.abs(weights) == pytest.approx([1, 1, 1], abs=0.01)
        if taken_out in ("", "theta_hat"):
            assert weights == pytest.approx([1, 1, 1], abs=0.01)
        else:  # one delay and one phase explain all three
            turns = np.angle(weights[1:] / weights[:-1]) / np.diff(tones)
            assert turns[0] == pytest.approx(turns[1], abs=1e-4)


def test_noise_in_the_file_widens_neither_its_delays_nor_its_dopplers(tmp_path, capsys):
    h = np.pad(fading_taps(np.arange(3000) / 25), [(0, 0), (20, 100)])
    noise = np.random.default_rng(1).standard_normal((*h.shape, 2)) @ [1, 1j] * 0.01
    np.savez(tmp_path / "noisy.npz", h=h + noise, fs_t=25, fs_tau=1000)
    channel = Measured(tmp_path / "noisy.npz")
    assert (channel.first_delay, channel.max_delay) == pytest.approx((0.02, 0.005))
    assert (channel.min_doppler, channel.max_doppler) == pytest.approx((-3, 3), rel=0.12)
    replaying(channel)
    held = float(capsys.readouterr().err.partition("the paths hold ")[2].partition("%")[0]) / 100
    assert 1 - held == pytest.approx(np.sum(abs(noise) ** 2) / np.sum(abs(h + noise) ** 2), rel=0.3)


@pytest.mark.parametrize("normalize", ["file", "sequence"])
def test_its_power_is_one_over_the_file_or_in_each_sequence(normalize, tmp_path):
    h = 1e-4 * fading_taps(np.arange(4000) / 16).repeat(2, 1)  # a band twice as wide as the link's
    source = replaying(Measured(watermark(tmp_path, h=h, fs_tau=2000.0), normalize=normalize))
    frames = source.draw(128)
    powers = frames.channel(frames.probe[:, 0]).abs().square().mean((1, 2))
    assert powers.mean() == pytest.approx(1, abs=0.1)
    assert (powers.std() < 0.15) == (normalize == "sequence")


def test_training_validation_and_test_lie_apart_and_frames_never_overlap(tmp_path):
    source = replaying(Measured(watermark(tmp_path, 200), hold_out=True))
    train, validation, test = (
        np.sort([source.origin(number, split)[1] for number in range(count)])
        for split, count in (("train", 400), ("validation", 16), ("test", 32))
    )
    assert train[-1] + 1 < validation[0] < validation[-1] + 1 < test[0]
    assert test[0] > 160 - 1 / 16
    assert np.diff(test).min() >= 0.512 - 1e-9
    with pytest.raises(ValueError, match="Set hold_out=True"):
        replaying(Measured(watermark(tmp_path))).draw(1, split="train")


def test_whole_records_go_to_one_split_each(tmp_path):
    np.savez(
        tmp_path / "many.npz",
        cir=fading_taps(np.arange(20) / 16, shape=(10,)),
        fs_t=16,
        fs_tau=1000,
    )
    options = {"array": "cir", "axes": ["record", "time", "delay"], "hold_out": True}
    source = replaying(Measured(tmp_path / "many.npz", **options))
    records = [{source.origin(n, x)[0] for n in range(99)} for x in ("train", "validation", "test")]
    assert records == [set(range(7)), {7}, {8, 9}]


def test_frames_within_ten_coherence_times_count_as_one_channel(tmp_path):
    slow = fading_taps(np.arange(960) / 16, fastest=0.2)  # its correlation halves in 1.2 s
    source = replaying(Measured(watermark(tmp_path, h=slow)))
    identity = source.draw(100).identity.numpy()
    seconds = np.array([source.origin(number)[1] for number in range(100)])
    assert 3 <= len(set(identity)) <= 6
    assert (np.diff(identity[seconds.argsort()]) != 0).sum() == len(set(identity)) - 1


@pytest.mark.parametrize("group", ["fast.", "fast/", "/fast/"])
def test_a_name_may_lead_through_the_files_groups(group, tmp_path):
    with h5py.File(file := tmp_path / "runs.h5", "w") as store:
        for name, rate in (("fast", 160.0), ("slow", 16.0)):
            store[f"{name}/cir"] = np.outer(np.exp(2j * np.pi * np.arange(900) / 8), [0, 1, 1j, 0])
            store[f"{name}/rate"] = rate
    channel = Measured(file, f"{group}cir", "time,delay", time_rate=f"{group}rate", delay_rate=1e3)
    assert channel.max_doppler == pytest.approx(20, rel=0.02)


def test_a_long_file_is_read_in_pieces_and_survives_pickling(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "long.h5", "w") as store:
        store["h"], store["fs_t"], store["fs_tau"] = fading_taps(np.arange(50_000) / 16), 16, 1000
    read, sizes = ResponseFile.read, []
    monkeypatch.setattr(ResponseFile, "read", lambda *x: sizes.append(len(x[2])) or read(*x))
    source = replaying(Measured(tmp_path / "long.h5"))
    assert torch.equal(pickle.loads(pickle.dumps(source)).draw(2).gain, source.draw(2).gain)
    assert max(sizes) <= 64


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"h": fading_taps(np.arange(900) / 5), "fs_t": 5}, {}, "sampled too slowly"),
        ({}, {"max_doppler": 7.9}, "sampled too slowly"),
        ({"h": fading_taps(np.arange(7) / 16)}, {}, "too short: it has 0.4375 s"),
        ({"h": fading_taps(np.arange(2) / 16)}, {}, "too short"),
        ({"fs_tau": 800}, {}, "too narrow: it covers 800 Hz"),
        (
            {"h": np.pad(fading_taps(np.arange(900) / 16), [(0, 0), (3, 30)]).T},
            {},
            r"axes=\[delay,time\]",
        ),
        ({"h": np.ones((4, 90, 6))}, {}, "axes of h .* are in doubt"),
        ({"df": 10}, {}, "are in doubt"),
        ({"cfr": np.ones((9, 9))}, {}, "Name it with channel.array"),
        ({"h": np.full((90, 6), np.nan)}, {}, "not finite"),
        ({"h": np.ones((90, 6)) * (np.arange(90) != 50)[:, None]}, {}, "zero at index 50 of"),
        (
            {"h": np.outer(np.exp(2j * np.pi * 5 * np.arange(900) / 16), [0, 1, 1j, 0])},
            {"max_doppler": 1},
            "would miss .* Raise max_doppler",
        ),
        ({"h": np.zeros((90, 6))}, {}, "zero throughout"),
        ({"h": np.ones((90, 6)), "h_imag": np.ones((90, 6))}, {}, "Save one complex array"),
        ({"fs_t": np.ones(3)}, {}, "Set channel.time_rate"),
        ({}, {"time_rate": "rate"}, "time_rate=rate is no number"),
        ({}, {"array": "g"}, "array=g is no array"),
        ({}, {"fft_order": True}, "fft_order=True is for an axis frequency"),
        ({}, {"delays": "h"}, "delays=h is for an axis path"),
        ({"df": 10}, {"axes": "time,frequency", "precursors": 2}, "is for an axis delay"),
        ({}, {"axes": "time,rx"}, "must have time, and one of"),
        ({}, {"axes": "time,rx,delay"}, "must name each axis"),
    ],
)
def test_a_file_that_cannot_serve_the_link_is_refused(changes, options, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        replaying(Measured(watermark(tmp_path, **changes), **options))


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("rx_antennas=2", "has 1 receive and 1 transmit"),
        ("whole_bins=delay", "cannot round a measured channel"),
        ("screening=true", "than a measured file has"),
    ],
)
def test_what_a_measured_channel_cannot_do_is_refused_by_name(setting, words, tmp_path):
    file = f"channel.file={watermark(tmp_path)}"
    with pytest.raises(ValueError, match=words):
        ot.benchmark.Experiment("zak_hybrid", "channel=measured", file, *SEA_WORDS, setting).sweep(
            frames=2
        )


def test_the_genie_is_no_bound_on_a_files_tones(tmp_path):
    source = replaying(Measured(watermark(tmp_path)))
    rows = {"genie": ot.benchmark.Genie(source.link)}
    genie = ot.benchmark.sweep(source, rows, pilot_snr_db=20, frames=2).iloc[0]
    assert genie.kind == "oracle"
    assert "no bound here" in genie.note


def test_an_underwater_board_runs_and_a_changed_file_does_not_resume_it(tmp_path):
    words = (
        "channel=measured",
        f"channel.file={watermark(tmp_path)}",
        *SEA_WORDS,
        "data_snr_db=[15]",
    )
    rows = "estimators=[bem,wiener,turbo,genie]", "pilot_snr_db=[10]", "pilot_lead=1"
    out = tmp_path / "out"
    found = ot.benchmark.Experiment("zak_hybrid", *words, *rows[:2]).sweep(frames=8, out=out)
    assert (found.nmse_db < -15).all()
    assert list(found.estimator[found.note.notna()]) == ["genie"]
    assert "resolution 1 ms, spread 5 ms" in (out / "report.html").read_text("utf-8")
    aged = ot.benchmark.Experiment("zak_hybrid", *words, *rows).sweep(frames=2)
    assert "no bound here" in aged.set_index("estimator").note["genie"]
    watermark(tmp_path, seconds=50)
    with pytest.raises(ValueError, match=r"channel\.file"):
        ot.benchmark.Experiment("zak_hybrid", *words, *rows[:2]).sweep(frames=8, out=out)


@torch.no_grad()
@pytest.mark.parametrize("kind", [ot.estimators.Newton, ot.estimators.Fusion, ot.receivers.Joint])
def test_a_link_a_thousand_times_slower_gives_the_same_estimates(kind):
    errors = []
    for scale in (1, 1e-3):
        model = ot.fading.RandomPaths(4e-6 / scale, 1300 * scale, paths=3)
        waveform = ot.waveforms.Zak(replace(ot.Grid(24, 12, 15e3), spacing=15e3 * scale))
        link = ot.Link(waveform, ot.pilots.Embedded(), model.max_delay, model.max_doppler)
        frames = ot.Simulator(link, model).draw(4)
        errors.append(
            decibels(frames.nmse(kind(link).receive(frames.observe(10, 20), None)[0].channel))
        )
    assert errors[0] == pytest.approx(errors[1], abs=0.05)
