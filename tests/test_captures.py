"""Captures straight from a radio, and frames that do not fit."""

import hashlib
import json
import re
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal

from tests.helpers import save_v73
from tests.naive import radio
from tests.test_recordings import FRAMES, LINK, SAMPLES, assert_paths_found

SAMPLED = "+exp=zak_embedded waveform=sampled"
RAW = "recording=heard.sc16 sample_rate=1.92e6 sync=true out=o"


def levels():
    return pd.read_csv("o/levels.csv")


def found_bits():
    return np.loadtxt("o/bits.csv", delimiter=",", ndmin=2)


@pytest.mark.parametrize(("waveform", "L"), [("sampled", 0), ("prefixed", 5)])
@pytest.mark.slow
def test_eight_frames_come_back_from_a_radios_raw_file(waveform, L, command):
    rng, duration = np.random.default_rng(0), 24 * (64 + L)
    bits, sent = radio.frames(rng, 8, L)
    heard, starts = radio.capture(rng, sent, duration, 25)
    radio.save_int16("heard.sc16", heard)
    command("estimate", f"+exp=zak_embedded waveform={waveform}", RAW)
    assert np.array_equal(found_bits(), bits)
    np.testing.assert_allclose(levels().start, starts, atol=0.2)
    np.testing.assert_allclose(levels().frequency_offset_hz, 20e3, atol=100)
    expected = np.array([path[1:] for path in radio.PATHS])
    for _, rows in pd.read_csv("o/paths.csv").groupby("frame"):
        found = np.stack([rows.delay_s * 960e3, rows.doppler_hz * duration / 960e3], 1)[:3]
        np.testing.assert_allclose(found - found[0], expected - expected[0], atol=0.05)
    assert {"frames", "constellation_0", "paths_0"} <= {x.stem for x in Path("o/figures").iterdir()}


@pytest.mark.parametrize("preamble", [False, True])
@pytest.mark.slow
def test_frames_are_found_at_5_db(preamble, command):
    command("generate", SAMPLED, f"transmit=sent.npy domain=time frames=4 preamble={preamble}")
    rng = np.random.default_rng(1)
    heard, starts = radio.capture(rng, np.load("sent.npy").reshape(4, -1), 1536, 5, offset=-47e3)
    radio.save_int16("heard.sc16", heard)
    command("estimate", "sent=sent.npy", RAW)
    np.testing.assert_allclose(levels().start, starts + 2 * 288 * preamble, atol=1)
    assert levels().sent_frame.tolist() == list(range(4))
    assert levels().bit_errors.max() < 0.15 * 1872


@pytest.mark.parametrize("preamble", [False, True])
def test_pure_noise_holds_no_frame(preamble, command):
    radio.save_int16("heard.sc16", 0.3 + radio.noise(np.random.default_rng(0), 200_000))
    assert "No frame" in command("estimate", SAMPLED, RAW, f"preamble={preamble}", status=3).err
    assert levels().empty


@pytest.mark.parametrize(
    ("file", "link"),
    [
        ("sent.sigmf-meta", "waveform=prefixed"),
        ("sent.mat", "waveform=zak qam=16"),
        ("sent.npz", "waveform=ofdm pilots=scattered preamble=true"),
    ],
)
@pytest.mark.slow
def test_a_file_played_in_a_loop_gives_its_link_and_its_ber(file, link, command):
    common = (
        f"+exp=zak_embedded grid.delay_bins=32 grid.doppler_bins=16 {link} domain=time frames=3"
    )
    command("generate", common, f"transmit={file}")
    command("generate", common, "transmit=copy.npy")
    once = np.load("copy.npy")
    loop = np.tile(once, 3)[len(once) // 2 : -len(once) // 6]
    heard = radio.through(loop, [(1, 0, 0.3), (0.3j, 1, -0.2)], 512)
    np.save("r.npy", heard + 0.02 * radio.noise(np.random.default_rng(0), len(heard)))
    printed = command(
        "estimate", f"recording=r.npy sent={file} sync=true link.max_delay=5e-6 out=o"
    )
    assert levels().sent_frame.tolist() == [2, 0, 1, 2, 0, 1]
    assert "BER 0: 0 of" in printed.out


def test_a_clock_that_is_20_ppm_off_is_followed_within_a_long_frame(command):
    rng = np.random.default_rng(0)
    bits, sent = radio.frames(rng, 2, 0, qam=16, M=256, N=64, guard=40, prefix=10)
    padded = np.concatenate([np.zeros(8000), *sent, np.zeros(50_000 - 8000 - sent.size)])
    heard = scipy.signal.resample(padded, 100_002) + 0.02 * radio.noise(rng, 100_002)
    np.save("r.npy", heard)
    grid = "grid.delay_bins=256 grid.doppler_bins=64 qam=16 link.max_doppler=200"
    command("estimate", SAMPLED, grid, "recording=r.npy sample_rate=7.68e6 sync=true out=o")
    assert np.array_equal(found_bits(), bits)
    np.testing.assert_allclose(levels().start, np.array([8000, 8000 + 16394]) * 2.00004, atol=0.06)


def heard(qam=4, paths=((0.9, 0, 0.5), (0.4j, 2, -0.7)), prefix=3, snr_db=30, count=1):
    rng = np.random.default_rng(2)
    sent = radio.frames(rng, count, 0, qam, prefix=prefix)[1].ravel()
    samples = radio.through(np.append(sent, np.zeros(64)), paths, 1536)[: len(sent)]
    return samples + 10 ** (-snr_db / 20) * radio.noise(rng, len(sent))


LONG_ECHO = ((0.95, 0, 0.5), (0.3, 10, -0.7))
MISFITS = {
    "rolled": (lambda: np.roll(heard(), 500), "", "sync=true"),
    "late": (lambda: np.roll(heard(), 5), "", "starts late.*sync=true"),
    "early": (lambda: np.roll(heard(), -5), "", "starts earlier"),
    "offset": (
        lambda: heard() * np.exp(2j * np.pi * 2400 / 960e3 * np.arange(1539)),
        "",
        "frequency offset",
    ),
    "rate": (lambda: scipy.signal.resample(heard(), 3078), "", "sample_rate"),
    "echo": (lambda: heard(64, LONG_ECHO), "qam=64", r"link.max_delay=1.15e-05"),
    "prefix": (
        lambda: heard(64, LONG_ECHO, 0),
        "qam=64 prefix=0 link.max_delay=1.1e-5 pilots.guard_delay=12",
        "cyclic prefix",
    ),
    "wider guard": (heard, "link.max_delay=5e-6 prefix=3", "guard"),
    "narrower guard": (heard, "pilots.guard_delay=6", "guard"),
    "qam": (lambda: heard(16), "", "qam"),
    "silence": (lambda: np.zeros(1539, complex), "", "No pilot|sample_rate"),
}


@pytest.mark.parametrize("name", MISFITS)
@pytest.mark.slow
def test_a_frame_that_does_not_fit_is_marked_with_its_cause(name, command):
    samples, settings, words = MISFITS[name]
    np.save("r.npy", samples())
    message = command("estimate", SAMPLED, settings, "recording=r.npy out=o", status=3).err
    assert re.search(words, message), message
    assert not levels().fits.any()
    assert 'class="problem"' in Path("o/report.html").read_text()


def test_a_matlab_variable_fs_explains_a_misfit_and_lets_sync_mend_it(command):
    scipy.io.savemat("r.mat", {"received": scipy.signal.resample(heard(), 3078), "fs": 1.92e6})
    assert "1.92e+06 Hz" in command("estimate", SAMPLED, "recording=r.mat out=a", status=3).err
    command("estimate", SAMPLED, "recording=r.mat sync=true out=o")
    assert levels().fits.tolist() == [True]


@pytest.mark.parametrize(
    "settings",
    [
        "data_snr_db=[0]",
        "data_snr_db=[12] qam=64 channel=flat_rayleigh",
        "data_snr_db=[40] qam=16 channel=veh_a_jakes",
        "data_snr_db=[20] pilots=embedded_box waveform=dzt pilot_to_data_db=[-10]",
        "data_snr_db=[20] pilots=block",
    ],
)
@pytest.mark.slow
def test_good_frames_are_not_flagged_however_weak_or_faded(settings, command):
    link = f"{SAMPLED} grid.delay_bins=32 grid.doppler_bins=16 {settings}"
    command("generate", link, "file=f.h5 frames=24")
    with h5py.File("f.h5") as store:
        np.save("r.npy", store["received"][()])
    command("estimate", link, "recording=r.npy out=o")


def test_start_and_length_cut_by_hand_and_position_moves_the_pilot(command):
    moved = np.roll(np.pad([[30.0]], ((0, 63), (0, 23))), (5, 3), (0, 1))
    samples = np.fft.ifft(moved, norm="ortho").T.ravel()
    np.save(
        "r.npy",
        np.concatenate([np.ones(77), np.roll(samples, 2), np.ones(500)])
        + 1e-3 * radio.noise(np.random.default_rng(0), 2113),
    )
    cut = "start=77 length=1600 prefix=0 pilots.position=[5,3]"
    command("estimate", "waveform=sampled recording=r.npy out=o", cut)
    assert pd.read_csv("o/paths.csv").delay_s[0] * 960e3 == pytest.approx(2, abs=0.01)
    assert levels().start.tolist() == [77]


STREAM = SAMPLES.ravel() * 3
PARTS = np.stack([STREAM.real, STREAM.imag], 1)


def hdf5(file, name, values, **attributes):
    with h5py.File(file, "w") as store:
        store[name] = values
        store.attrs.update(attributes)


def sigmf(name, data, captures=({"core:sample_start": 0},), data_name=None, **about):
    Path(data_name or f"{name}.sigmf-data").write_bytes(data)
    about = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:sample_rate": 240e3} | {
        key.replace("__", ":"): value for key, value in about.items()
    }
    Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": about, "captures": list(captures)}))


def floats(samples):
    return samples.astype("<c8").tobytes()


def archive(file, mode, **recordings):
    with tarfile.open(file, mode) as bundle:
        for name, samples in recordings.items():
            sigmf(name, floats(samples))
            for suffix in ("data", "meta"):
                bundle.add(f"{name}.sigmf-{suffix}", f"{name}/{name}.sigmf-{suffix}")


def cells(frames):
    held = np.empty((1, len(frames)), object)
    held[0] = list(frames)
    return held


def two_captures(**second):
    return {"core:sample_start": 0, **dict.fromkeys(second, 16)}, {
        "core:sample_start": 208,
        **second,
    }


HELD = {
    "r.cfile": (lambda f: Path(f).write_bytes(floats(STREAM)), ""),
    "r_240ksps_fc32.bin": (lambda f: Path(f).write_bytes(floats(STREAM)), ""),
    "r.bin": (lambda f: (PARTS * 2e4).astype(">i2").tofile(f), "datatype=ci16_be"),
    "r.cu8": (lambda f: np.round(PARTS * 120 + 127.5).astype("u1").tofile(f), ""),
    "columns.npy": (lambda f: np.save(f, PARTS), ""),
    "rows.mat": (lambda f: scipy.io.savemat(f, {"iq": PARTS.T}), ""),
    "apart.npz": (lambda f: np.savez(f, rx_I=STREAM.real, rx_Q=STREAM.imag), ""),
    "named.npz": (lambda f: np.savez(f, a=STREAM.real, b=STREAM.imag), "variable=[a,b]"),
    "struct.mat": (
        lambda f: scipy.io.savemat(f, {"a": {"b": STREAM, "c": STREAM[:9]}}),
        "variable=a.b",
    ),
    "cell.mat": (lambda f: scipy.io.savemat(f, {"frames": cells(FRAMES)}), ""),
    "struct73.mat": (lambda f: save_v73(f, **{"rx/samples": STREAM}), ""),
    "group.h5": (lambda f: hdf5(f, "a/b", STREAM), "variable=a.b"),
    "axes.h5": (lambda f: hdf5(f, "received", FRAMES, axes=np.bytes_("frame,delay,doppler")), ""),
    "long.npy": (lambda f: np.save(f, np.append(STREAM, [0, 0, 0])), ""),
    "dataset.sigmf-meta": (
        lambda f: sigmf("dataset", floats(STREAM), data_name="x.dat", core__dataset="x.dat"),
        "",
    ),
    "headers.sigmf-meta": (
        lambda f: sigmf(
            "headers",
            b"h" * 16 + floats(STREAM[:208]) + b"h" * 4 + floats(STREAM[208:]),
            two_captures(**{"core:header_bytes": 4}),
        ),
        "",
    ),
    "late.sigmf-meta": (
        lambda f: sigmf("late", bytes(400) + floats(STREAM), [{"core:sample_start": 50}]),
        "",
    ),
    "counts.sigmf-meta": (
        lambda f: sigmf(
            "counts",
            bytes(400) + floats(STREAM),
            [{"core:sample_start": "50"}],
            core__num_channels=1.0,
        ),
        "",
    ),
    "gap.sigmf-meta": (
        lambda f: sigmf(
            "gap", floats(np.delete(STREAM, [208, 209])), two_captures(**{"core:global_index": 226})
        ),
        "",
    ),
    "upper.sigmf-meta": (
        lambda f: sigmf(
            "upper",
            floats(STREAM),
            core__sha512=hashlib.sha512(floats(STREAM)).hexdigest().upper(),
            adc__sample_rate=5e7,
        ),
        "",
    ),
    "two.sigmf": (
        lambda f: archive(f, "w", a=STREAM[::-1], b=STREAM, c=STREAM[:160]),
        "variable=b",
    ),
    "one.sigmf.gz": (lambda f: archive(f, "w:gz", a=STREAM), ""),
}


@pytest.mark.parametrize("file", HELD)
def test_captures_are_read_as_people_hold_them(file, command):
    save, settings = HELD[file]
    save(file)
    command("estimate", LINK, f"recording={file} out=o", settings)
    assert_paths_found("o/paths.csv")


def test_what_is_in_doubt_is_refused(command):
    HELD["r.bin"][0]("r.bin")
    assert "datatype" in command("estimate", LINK, "recording=r.bin", status=2).err
    HELD["two.sigmf"][0]("two.sigmf")
    assert "a, b, c" in command("estimate", LINK, "recording=two.sigmf", status=2).err
    sigmf("bad", floats(STREAM), core__sha512="0" * 128)
    assert "sha512" in command("estimate", LINK, "recording=bad.sigmf-meta", status=2).err


def test_a_transmit_file_is_sigmf_to_its_own_library_and_imports_nothing(command):
    from sigmf import sigmffile

    command("generate", SAMPLED, "transmit=t.sigmf-meta")
    sigmffile.fromfile("t.sigmf-meta").validate()
    meta = Path("t.sigmf-meta")
    meta.write_text(meta.read_text().replace("otfs_torch.waveforms.Sampled", "this.Class"))
    assert "your own class" in command("estimate", f"recording={meta} sent={meta}", status=2).err
