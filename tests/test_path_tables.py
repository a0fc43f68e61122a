import io

import numpy as np
import pandas as pd
import pytest
import scipy.io

import otfs_torch as ot
from otfs_torch.fading.path_table import read_paths
from tests.helpers import SMALL

CLEAN = """frame,delay_ns,doppler_hz,gain_re,gain_im
0,20.5,-504.6,0.6,0.0
0,1324.25,659.0,0.0,-0.8
1,90.0,12.5,-2.0,0.0
"""
EXPECTED = [([0.6, -0.8j], [20.5e-9, 1324.25e-9], [-504.6, 659.0]), ([-2.0], [90e-9], [12.5])]
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "decimal commas": SEMICOLONS.encode(),
    "thousands": SEMICOLONS.replace("1324", "1.324").encode(),
    "quoted thousands": CLEAN.replace("1324.25", '"1,324.25"').encode(),
    "windows": CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "header case": (" Frame , Delay (ns), DOPPLER HZ,Gain Re,gain_im\n" + BODY).encode(),
    "title": ("Köln, route 5; delay_ns study\n\n" + CLEAN).encode("cp1252"),
    "blank rows": CLEAN.replace("\n", "\n,,,,\n\n").encode(),
    "extra columns": CLEAN.replace("\n", ",x\n").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "interleaved": "\n".join([HEADER, *np.array(BODY.split())[[0, 2, 1]]]).encode(),
    "polar": (
        "frame,delay_µs,doppler_hz,power_db,phase_deg\n0,0.0205,−504.6,-4.436975,0\n"
        "0.0,1.32425,659,-1.9382003,-90\n1,0.09,12.5,6.0206,180"
    ).encode(),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(name, tmp_path):
    (tmp_path / "t.csv").write_bytes(SAVED_AS[name])
    for (_, *found), expected in zip(read_paths(tmp_path / "t.csv"), EXPECTED, strict=True):
        for values, wanted in zip(found, expected, strict=True):
            np.testing.assert_allclose(values, wanted, rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        (HEADER, "no paths"),
        (CLEAN[:-10], "line 4"),
        (CLEAN.replace("659.0", "nan"), "line 3: doppler_hz is '?nan"),
        (CLEAN.replace("659.0", "1e999"), "line 3: doppler_hz"),
        (CLEAN.replace("659.0", ""), "line 3: doppler_hz"),
        (CLEAN.replace("659.0", "659,0"), "line 3.*decimal comma"),
        (CLEAN.replace("delay_ns", "delay"), "Name it delay_s, delay_us or delay_ns"),
        (CLEAN.replace("gain_im", "other"), "gain_re and gain_im"),
        (CLEAN.replace("-2.0", "0"), "frame 1 is zero"),
        ("delay_ns;doppler_hz;gain_re;gain_im\n1,250;0;1;0", "channel.decimal"),
        ("a,b\n1,2", "no header"),
    ],
)
def test_a_bad_table_is_refused_with_its_file_and_cause(text, words, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=f"t.csv.*{words}"):
        ot.fading.PathList(tmp_path / "t.csv")


def write_route(file, frames=10):
    rng = np.random.default_rng(0)
    frame = np.repeat(np.arange(frames), rng.integers(1, 5, frames))
    columns = {
        "delay_us": (0, 5),
        "doppler_hz": (-900, 900),
        "power_db": (-90, -70),
        "phase_rad": (0, 6),
    }
    table = {name: rng.uniform(*ends, len(frame)) for name, ends in columns.items()}
    pd.DataFrame({"frame": frame, **table}).to_csv(file, index=False)


def test_frames_are_scaled_to_unit_power_and_training_never_sees_the_test(tmp_path):
    write_route(tmp_path / "t.csv")
    model, rng = ot.fading.PathList(tmp_path / "t.csv", hold_out=True), np.random.default_rng(0)
    splits = [
        {model.draw(rng, split, i).identity for i in range(99)}
        for split in ("train", "validation", "test")
    ]
    assert splits == [set(range(7)), {7}, {8, 9}]
    assert np.linalg.norm(model.draw(rng, "test", 0).gain) == pytest.approx(1)
    raw = ot.fading.PathList(tmp_path / "t.csv", normalize=False)
    assert np.linalg.norm(raw.draw(rng, "test", 0).gain) < 1e-3


def test_a_board_on_a_table_counts_its_distinct_channels(command):
    write_route("route.csv")
    table = (
        f"{SMALL} channel=path_list channel.file=route.csv frames=40 estimators=[wiener,genie,crlb]"
    )
    command("evaluate", table, "out=a")
    assert set(pd.read_csv("a/results.csv").channels) == {10}
    command("train", table, "training.steps=2 training.validation_frames=4 unseen=false out=b")
    command("evaluate", table, "checkpoints=[b/model.ckpt] unseen=false out=c")
    assert (
        set(pd.read_csv("b/results.csv").channels)
        == set(pd.read_csv("c/results.csv").channels)
        == {2}
    )


COLUMNS = {
    "delay_ns": [20.5, 1324.25, 90.0],
    "doppler_hz": [-504.6, 659.0, 12.5],
    "gain": [0.6, -0.8j, -2.0],
}
PADDED = {"delay_ns": -1, "doppler_hz": 0, "gain": 0}
PADDED = {name: np.reshape([*COLUMNS[name], fill], (2, 2)) for name, fill in PADDED.items()}
NUMBERS = pd.read_csv(io.StringIO(CLEAN))


def text(content):
    return lambda file: file.write_text(content, "utf-8")


OTHER_FORMS = {
    "savetxt.txt": lambda file: np.savetxt(
        file, NUMBERS.assign(aoa_deg=7.0), header=HEADER.replace(",", " ") + " aoa_deg"
    ),
    "snapshot.csv": text(CLEAN.replace("frame", "Snapshot")),
    "frame_id.csv": text(
        CLEAN.replace("frame", "frame_id").replace("_re", "_real").replace("_im", "_imag")
    ),
    "units.csv": text(
        "frame,delay_ms,Doppler shift (Hz),Gain (dB),Phase (°)\n0,2.05e-5,-504.6,-4.436975,0\n"
        "0,1.32425e-3,659,-1.9382003,-90\n1,9e-5,12.5,6.0206,180\n1,-1,0,-inf,0"
    ),
    "complex.csv": lambda file: pd.DataFrame({"frame": [0, 0, 1], **COLUMNS}).to_csv(file),
    "matlab.csv": text(
        "frame,delay_ns,doppler_hz,gain\n0,20.5,-504.6,0.6+0i\n0,1324.25,659,0 - 0.8i\n1,90,12.5,-2"
    ),
    "padding.csv": text(CLEAN + "1,-1,0,0,0\n2,-1,0,0,0\n"),
    "lists.npz": lambda file: np.savez(file, frame=[0, 0, 1], **COLUMNS),
    "padded.npz": lambda file: np.savez(file, **PADDED),
    "struct.mat": lambda file: scipy.io.savemat(file, {"paths": PADDED}),
    "book.xlsx": lambda file: NUMBERS.to_excel(file, startrow=2, startcol=1, index=False),
}


@pytest.mark.parametrize("name", OTHER_FORMS)
def test_other_tools_tables_give_the_same_channels(name, tmp_path):
    OTHER_FORMS[name](tmp_path / name)
    for (_, *found), expected in zip(read_paths(tmp_path / name), EXPECTED, strict=True):
        for values, wanted in zip(found, expected, strict=True):
            np.testing.assert_allclose(values, wanted, rtol=1e-6, atol=1e-15)


def test_the_columns_and_channels_are_stated_and_missing_phases_are_drawn(tmp_path, capsys):
    (tmp_path / "t.csv").write_text(
        "ue,delay_us,doppler_hz,power_db\n4,0,5,0\n4,1,9,-20\n7,0,1,3\n"
    )
    ot.fading.PathList(tmp_path / "t.csv")
    assert (
        "1 channel(s) and 3 path(s), from delay_us, doppler_hz, power_db; not used: ue"
        in capsys.readouterr().err
    )
    model, rng = ot.fading.PathList(tmp_path / "t.csv", False, frame="UE"), np.random.default_rng(0)
    assert "2 channel(s)" in capsys.readouterr().err
    first, again = (model.draw(rng, "test", index).gain for index in (0, 2))
    np.testing.assert_allclose(abs(np.stack([first, again])), [[1, 0.1]] * 2)
    assert not np.allclose(first, again)


def test_a_decimal_comma_far_down_a_long_table_is_not_missed(tmp_path):
    rows = "0;1.250;5;1;0\n" * 300 + "0;7,5;5;1;0\n"
    (tmp_path / "t.csv").write_text(HEADER.replace(",", ";") + "\n" + rows)
    assert read_paths(tmp_path / "t.csv").delay[[0, -1]].tolist() == [1250e-9, 7.5e-9]
