"""Recordings made without the package, in every format, through `otfs-estimate`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import otfs_torch as ot
from tests.helpers import save_v73
from tests.naive import links as naive

M, N, SPACING = 16, 10, 15e3
LINK = f"+exp=zak_hybrid grid.delay_bins={M} grid.doppler_bins={N}"
LINK += " link.max_delay=1.2e-5 link.max_doppler=2400"
PATHS = [
    [(0.9, 0.3, 1.2), (0.4j, 2.1, -0.7)],
    [(-0.7, 0.0, -1.1), (0.5 + 0.3j, 1.6, 0.4)],
    [(0.8j, 2.6, 0.2), (0.5, 0.8, -1.4)],
]


def noisy(values, deviation, seed=0):
    rng = np.random.default_rng(seed)
    return (
        values
        + deviation * (rng.normal(size=values.shape) + 1j * rng.normal(size=values.shape)) / 2**0.5
    )


def zak_samples(sent, paths):
    return naive.zak_time(np.roll(naive.to_time(sent), sent.size // 2), paths)


def to_frames(samples):
    return np.stack([naive.to_frame(np.roll(row, -(M * N // 2)), M) for row in samples])


PILOT = np.zeros((M, N))
PILOT[M // 2, N // 2] = 1
SAMPLES = noisy(np.stack([zak_samples(PILOT, paths) for paths in PATHS]), 1e-4)
FRAMES = to_frames(SAMPLES)


def save_sigmf(file, samples, datatype="cf32_le", rate=M * SPACING, encoding="utf-8"):
    parts = np.stack([samples.real, samples.imag], -1)
    parts = parts.astype("<f4") if datatype == "cf32_le" else np.round(parts * 5e4).astype("<i2")
    parts.tofile(Path(file).with_suffix(".sigmf-data"))
    about = {"core:datatype": datatype, "core:version": "1.0.0", "core:sample_rate": rate}
    about["core:description"] = "Brücke"
    meta = {"global": about, "captures": [{"core:sample_start": 0}], "annotations": []}
    Path(file).with_suffix(".sigmf-meta").write_text(json.dumps(meta, ensure_ascii=False), encoding)


FORMS = {
    "first.npy": lambda f: np.save(f, FRAMES),
    "single_swapped.npy": lambda f: np.save(f, FRAMES.transpose(0, 2, 1).astype(">c8")),
    "tiny.npy": lambda f: np.save(f, FRAMES * 1e-9),
    "levels.npz": lambda f: np.savez(
        f, received=3 * FRAMES, other=PILOT, noise_var=9e-8, pilot_energy=9
    ),
    "only_array.npz": lambda f: np.savez_compressed(f, rx=FRAMES, rate=5.0),
    "last.mat": lambda f: scipy.io.savemat(
        f, {"received": FRAMES.transpose(1, 2, 0), "noise_var": 1e-8}
    ),
    "v73.mat": lambda f: save_v73(
        f, Y=FRAMES.transpose(2, 1, 0).astype("c8"), noise_var=1e-8, pilot_energy=1.0
    ),
    "time.npy": lambda f: np.save(f, SAMPLES.ravel()),
    "time_column.mat": lambda f: scipy.io.savemat(f, {"received": SAMPLES.reshape(-1, 1)}),
    "time_stacked.mat": lambda f: save_v73(f, received=SAMPLES.T),
    "float.sigmf-meta": lambda f: save_sigmf(f, SAMPLES),
    "marked.sigmf-meta": lambda f: save_sigmf(f, SAMPLES, encoding="utf-8-sig"),
    "wide.sigmf-meta": lambda f: save_sigmf(f, SAMPLES, encoding="utf-16"),
    "legacy.sigmf-meta": lambda f: save_sigmf(f, SAMPLES, encoding="cp1252"),
    "integer.sigmf-data": lambda f: save_sigmf(f, SAMPLES, "ci16_le"),
}


def assert_paths_found(file):
    table = pd.read_csv(file)
    assert list(table) == ["frame", "delay_s", "doppler_hz", "gain_re", "gain_im"]
    for (_, rows), paths in zip(table.groupby("frame"), PATHS, strict=True):
        found = np.stack([rows.delay_s * M * SPACING, rows.doppler_hz * N / SPACING], 1)[:2]
        np.testing.assert_allclose(found, [path[1:] for path in paths], atol=0.02)
    return table


@pytest.mark.parametrize("file", FORMS)
def test_delays_and_dopplers_come_back_from_every_format(file, command):
    FORMS[file](file)
    command("estimate", LINK, f"recording={file} estimators=[newton] batch_size=2 out=o")
    table = assert_paths_found("o/paths.csv")
    if not file.startswith("integer"):
        assert table.gain_re[0] == pytest.approx(0.9e-9 if file == "tiny.npy" else 0.9, rel=0.01)
    assert "left unexplained" in Path("o/report.html").read_text()
    assert ot.fading.PathList("o/paths.csv").max_doppler == table.doppler_hz.abs().max()


@pytest.mark.parametrize("qam", [4, 16])
def test_an_embedded_frames_bits_and_levels_come_back_without_any_being_stated(qam, command):
    rng, is_data = np.random.default_rng(1), abs(np.arange(M) - M // 2) > 4
    bits = rng.integers(2, size=(3, is_data.sum() * N, 2 if qam == 4 else 4))
    signs = 1 - 2 * bits
    axes = signs / 2**0.5 if qam == 4 else signs[..., :2] * (2 - signs[..., 2:]) / 10**0.5
    sent = np.tile(30 * PILOT.astype(complex), (3, 1, 1))
    sent[:, is_data] = (axes @ [1, 1j]).reshape(3, -1, N)
    received = noisy(np.stack([zak_samples(*pair) for pair in zip(sent, PATHS, strict=True)]), 0.01)
    np.save("r.npy", 1e3 * to_frames(received))
    command(
        "estimate", LINK, f"pilots=embedded pilots.guard_delay=4 qam={qam} recording=r.npy out=o"
    )
    assert_paths_found("o/paths.csv")
    assert np.array_equal(np.loadtxt("o/bits.csv", delimiter=","), bits.reshape(3, -1))
    levels = pd.read_csv("o/levels.csv")
    assert levels.pilot_energy.tolist() == pytest.approx([900] * 3, rel=0.03)
    assert 50 < levels.noise_var.median() < 500


def test_sampled_time_samples_come_with_their_cyclic_prefix(command):
    samples = np.stack([naive.sampled_time(naive.to_time(PILOT), paths) for paths in PATHS])
    np.save("r.npy", noisy(np.hstack([samples[:, -5:], samples]), 1e-4).ravel())
    assert (
        "prefix"
        in command("estimate", LINK, "waveform=sampled recording=r.npy out=o", status=2).err
    )
    command("estimate", LINK, "waveform=sampled recording=r.npy prefix=5 out=o")
    assert_paths_found("o/paths.csv")


def cut_off(file, save):
    save(file)
    Path(file).write_bytes(Path(file).read_bytes()[:-900])


WITH_NAN = np.where(np.arange(3)[:, None, None] == 2, np.nan, FRAMES)
BAD = {
    "missing.npy": (lambda f: None, "", "does not exist"),
    "empty.npy": (lambda f: Path(f).touch(), "", "is empty"),
    "cut.npy": (lambda f: cut_off(f, FORMS["first.npy"]), "", "cut off"),
    "cut.npz": (lambda f: cut_off(f, FORMS["levels.npz"]), "", "cut off"),
    "cut.mat": (lambda f: cut_off(f, FORMS["last.mat"]), "", "cut off"),
    "cut73.mat": (lambda f: cut_off(f, FORMS["v73.mat"]), "", "cut off"),
    "short.sigmf-meta": (lambda f: save_sigmf(f, SAMPLES.ravel()[:-7]), "", "multiple of 160"),
    "rate.sigmf-meta": (lambda f: save_sigmf(f, SAMPLES, rate=1e6), "", "240000 Hz"),
    "word.sigmf-meta": (lambda f: save_sigmf(f, SAMPLES, rate="fast"), "", "sample_rate"),
    "rate.npz": (lambda f: np.savez(f, received=SAMPLES, sample_rate=1e6), "", "240000 Hz"),
    "nan.npz": (lambda f: np.savez(f, received=WITH_NAN), "", "received is not finite in frame 2"),
    "pickle.npy": (lambda f: np.save(f, np.array([{}])), "", "never loaded"),
    "pickle.npz": (lambda f: np.savez(f, received=np.array([{}])), "", "never loaded"),
    "real.npy": (lambda f: np.save(f, abs(FRAMES)), "", "complex"),
    "grid.npy": (lambda f: np.save(f, FRAMES[:, :-1]), "", "16 × 10"),
    "two.npz": (lambda f: np.savez(f, a=FRAMES, b=FRAMES), "", "variable=NAME"),
    "level.npz": (lambda f: np.savez(f, received=FRAMES, noise_var=-1), "", "noise_var"),
    "square.npy": (lambda f: np.save(f, FRAMES[:, :N]), "grid.delay_bins=10", "square.*axes="),
    "time.npy": (FORMS["time.npy"], "waveform=ideal", "time samples.*no exact form"),
}


@pytest.mark.parametrize("file", BAD)
def test_a_bad_recording_is_refused_with_its_file_and_cause(file, command):
    save, settings, words = BAD[file]
    save(file)
    message = command("estimate", LINK, settings, f"recording={file} out=o", status=2).err
    assert pd.Series([message]).str.contains(f"{file}.*{words}").all(), message
    assert not Path("o").exists()


def test_axes_settles_a_square_grid(command):
    square = np.zeros((N, N))
    square[N // 2, N // 2] = 1
    received = naive.to_frame(naive.sampled_time(naive.to_time(square), [(1, 1.3, -0.4)]), N)
    np.save("r.npy", noisy(received.T, 1e-4))
    settings = "+exp=zak_hybrid waveform=sampled grid.delay_bins=10 grid.doppler_bins=10"
    settings += " link.max_delay=1e-5"
    command("estimate", settings, "recording=r.npy axes=[doppler,delay] out=o")
    assert pd.read_csv("o/paths.csv").delay_s[0] * N * SPACING == pytest.approx(1.3, abs=0.02)


def test_an_array_too_large_to_read_whole_is_refused_at_once(command, monkeypatch):
    monkeypatch.setattr("otfs_torch.files.arrays._LARGEST_WHOLE", 1000)
    for file, instead in (("levels.npz", ".npy"), ("last.mat", "-v7.3")):
        FORMS[file](file)
        assert (
            f"Save it as {instead}" in command("estimate", LINK, f"recording={file}", status=2).err
        )


@pytest.mark.parametrize(
    ("file", "settings"),
    [
        ("t.npy", ""),
        ("t.mat", "domain=time pilots=embedded"),
        ("t.npz", "pilots=block"),
        ("t.sigmf-meta", "waveform=dzt pilots=embedded"),
        ("t.sigmf-meta", "waveform=sampled pilots=block tx_antennas=2 rx_antennas=2"),
    ],
)
def test_an_exported_transmit_frame_reads_back_as_a_channel_of_one_unit_path(
    file, settings, command
):
    command("generate", LINK, settings, f"transmit={file} frames=2")
    command("estimate", LINK, settings, f"recording={file} out=o")
    table = pd.read_csv("o/paths.csv")
    strongest = table.iloc[0]
    assert table.frame.nunique() == 2
    assert abs(strongest.delay_s) * M * SPACING + abs(strongest.doppler_hz) * N / SPACING < 0.02
    if file == "t.mat":
        assert np.array_equal(
            np.loadtxt("o/bits.csv", delimiter=","), scipy.io.loadmat(file)["bits"]
        )


@pytest.mark.parametrize("file", ["f.h5", "f.npz", "f.mat"])
def test_generated_frames_are_recordings_too(file, command):
    square = "+exp=zak_hybrid grid.delay_bins=12 grid.doppler_bins=12 data_snr_db=[40]"
    command("generate", square, f"file={file} frames=3")
    command("generate", square, "file=truth.npz frames=3")
    command("estimate", square, f"recording={file} estimators=[sbl,hybrid,perfect] out=o")
    assert np.array_equal(
        np.loadtxt("o/bits.csv", delimiter=","), np.load("truth.npz")["bits"][:, 0]
    )
    assert Path("o/bits_hybrid.csv").exists()
