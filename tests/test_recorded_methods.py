"""Whole receivers, codes, leading pilots and learned pilots, from a transmit file to its bits."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import otfs_torch as ot
from tests.helpers import Holding
from tests.naive import links as naive
from tests.naive import radio

OVERRIDES = ["waveform=sampled", "grid.delay_bins=32", "grid.doppler_bins=12", "grid.spacing=3e4"]
LINK = " ".join(["+exp=zak_embedded", *OVERRIDES])
SIZE, RATE = 32 * 12, 960e3
PATHS = [(0.85, 0.0, 0.2), (0.5j, 1.6, -0.2)]  # gain, delay and Doppler in bins
RAW = "recording=heard.sc16 sample_rate=1.92e6 sync=true"


class Flipping(ot.Receiver):
    """Gives no channel, and gets each frame's first five bits and first two message bits wrong."""

    def forward(self, seen):
        found = ot.receivers.Coherent(self.link)(seen)
        bits, message = found.bits.clone(), found.message
        bits[:, :5] ^= 1
        if message is not None:
            message[:, :2] ^= 1
        return ot.Reception(bits=bits, message=message)


class Negating(ot.detectors.LMMSE):
    def detect(self, estimate, frames, noise_var):
        return super().detect(estimate, -frames, noise_var)


def mine(kind):
    return f"+estimators.mine._target_={kind.__module__}.{kind.__name__}"


def table(name):
    return pd.read_csv(f"o/{name}.csv")


def rows(name):
    return np.loadtxt(f"o/{name}.csv", delimiter=",", ndmin=2)


def over_the_air(file="s.npz", offset=20e3, snr_db=30, paths=PATHS):
    """Plays the frames with gaps into `heard.sc16`. Gives their starts and the file's arrays."""
    sent = np.load(file)
    frames = sent["transmitted"].reshape(len(sent["bits"]), -1)
    frames = frames / np.sqrt(np.mean(abs(frames) ** 2))
    heard, starts = radio.capture(
        np.random.default_rng(0), frames, SIZE, snr_db, offset, paths=paths
    )
    radio.save_int16("heard.sc16", heard / 2)
    return starts, sent


def test_holding_gives_the_paths_and_bits_of_newton_with_lmmse(command):
    command("generate", LINK, "transmit=s.npz preamble=true frames=3")
    over_the_air(snr_db=6)
    command("estimate", RAW, "sent=s.npz out=o estimators=[newton]", mine(Holding))
    assert table("levels").bit_errors.sum() > 0  # so that equal bits are more than the sent ones
    np.testing.assert_array_equal(rows("bits_mine"), rows("bits"))
    pd.testing.assert_frame_equal(table("paths_mine"), table("paths"))


@pytest.mark.parametrize(
    ("settings", "earliest"),
    [
        ("estimators=[newton]", -0.3),
        ("estimators=[tracker]", -0.3),
        ("estimators=[data_aided_newton]", 0),
        (f"estimators=[] {mine(Holding)}", -0.3),
        (f"estimators=[] {mine(Holding)} +estimators.mine.assume=sampled", -0.3),
        ("estimators=[newton] estimators.newton.overshoot=0", 0),
        (
            "estimators=[data_aided_newton] estimators.data_aided_newton.estimator.overshoot=0.1",
            -0.1,
        ),
    ],
)
def test_a_recorded_path_is_followed_beyond_the_spread_as_far_as_set(settings, earliest, command):
    own = ot.benchmark.Experiment("zak_embedded", *OVERRIDES)
    frames = own.simulator.draw(1)
    early = replace(frames, delay=torch.full_like(frames.delay, -0.3 / RATE))
    np.save("early.npy", early.observe(30, 40).pilot.numpy())
    command("estimate", LINK, "recording=early.npy out=o", settings, status=(0, 3))
    assert table("paths").delay_s.min() * RATE == pytest.approx(earliest, abs=0.02)


@pytest.mark.parametrize("code", ["none", "ldpc"])
def test_a_receivers_own_decisions_are_written_and_compared_without_a_channel(code, command):
    command("generate", LINK, f"code={code} transmit=s.npz domain=time frames=2")
    printed = command("estimate", "recording=s.npz sent=s.npz out=o", mine(Flipping)).out
    bits = np.load("s.npz")["bits"]
    assert np.argwhere(rows("bits") != bits)[:, 1].tolist() == [0, 1, 2, 3, 4] * 2
    assert f"10 of {bits.size} bits are wrong" in printed
    assert not Path("o/paths.csv").exists()
    if code == "ldpc":
        assert table("levels").message_errors.tolist() == [2, 2]


def test_the_message_of_a_coded_file_is_decoded_through_wrong_bits(command):
    command("generate", LINK, "code=ldpc transmit=s.npz preamble=true frames=3")
    over_the_air(snr_db=5)
    printed = command("estimate", RAW, "sent=s.npz out=o").out
    drawn = ot.benchmark.Experiment("zak_embedded", *OVERRIDES, "code=ldpc").simulator.draw(3)
    np.testing.assert_array_equal(rows("message"), drawn.message)
    assert table("levels").bit_errors.min() > 0
    assert "Decoded BER 0: 0 of" in printed


def test_joint_decodes_a_recording_and_gives_its_paths(command):
    command("generate", LINK, "code=ldpc transmit=s.npz preamble=true frames=3")
    over_the_air(snr_db=8)
    command("estimate", RAW, "sent=s.npz out=o estimators=[joint]")
    assert table("levels").message_errors.tolist() == [0, 0, 0]
    paths = table("paths").eval("strength = gain_re**2 + gain_im**2")
    strongest = paths.loc[paths.groupby("frame").strength.idxmax()]
    np.testing.assert_allclose(strongest.delay_s * RATE, PATHS[0][1], atol=0.5)


def test_a_whole_receiver_is_refused_where_only_pilots_were_recorded(command):
    command("generate", LINK, "pilots=exclusive transmit=s.npy")
    message = command("estimate", "recording=s.npy sent=s.npy", mine(Holding), status=2).err
    assert "Holding is a whole receiver, but the recording has only pilots" in message


@pytest.mark.parametrize("method", ["estimators=[newton]", mine(Holding)])
def test_a_leading_pilots_channel_is_carried_to_its_data(method, command):
    command("generate", LINK, "pilots=exclusive pilot_lead=2 transmit=s.npz frames=1")
    sent = np.load("s.npz")
    age = 2 * (SIZE + 3)  # samples: two frames with their prefixes
    later = [(g * np.exp(2j * np.pi * v * age / SIZE), d, v) for g, d, v in PATHS]
    pilot, data = (
        naive.to_frame(naive.sampled_time(naive.to_time(sent[name][0]), paths), 32)
        + 0.01 * radio.noise(np.random.default_rng(0), SIZE).reshape(32, 12)
        for name, paths in (("transmitted", PATHS), ("transmitted_data", later))
    )
    np.savez("r.npz", received=pilot, received_data=data)
    command("estimate", LINK, "pilots=exclusive pilot_lead=2 recording=r.npz out=o", method)
    np.testing.assert_array_equal(rows("bits"), sent["bits"])
    gains = table("paths").eval("gain_re + 1j * gain_im")[:2]
    np.testing.assert_allclose(gains, [path[0] for path in later], atol=0.03)
    assert table("levels").pilot_energy[0] == pytest.approx(sent["pilot_energy"], rel=0.02)
    assert "BER 0:" in command("estimate", "recording=r.npz sent=s.npz out=a", method).out


@pytest.mark.parametrize("pilots", ["embedded", "exclusive"])
def test_every_frame_over_the_air_has_a_pilot_whatever_pilot_every_says(pilots, command):
    link = " ".join([*OVERRIDES, f"pilots={pilots} sequence=2"])
    command("generate", link, "transmit=usual.npz frames=4")
    sending = command("generate", link, "transmit=s.npz frames=4 pilot_every=2")
    sent = np.load("s.npz")
    np.testing.assert_equal(dict(sent), dict(np.load("usual.npz")))
    frames = {k.replace("transmitted", "received"): x for k, x in sent.items() if "trans" in k}
    np.savez("r.npz", **frames)
    receiving = command("estimate", link, "recording=r.npz sent=s.npz out=o pilot_every=2")
    assert "BER 0:" in receiving.out
    assert all("pilot_every=2 is ignored" in x.err for x in (sending, receiving))


def test_the_shipped_learned_pilot_is_sent_found_and_used(command):
    link = "+exp=pilot_design estimators=[learned_pilot]"
    command("generate", link, "transmit=s.npz domain=time frames=2")
    starts, sent = over_the_air()
    pilot = ot.load_model("learned_pilot", ot.benchmark.Experiment("pilot_design").link).link.pilot
    expected = naive.to_time(pilot.detach().numpy()) * sent["pilot_energy"] ** 0.5
    np.testing.assert_allclose(sent["transmitted"][3 : 3 + SIZE], expected, atol=1e-4)
    command("estimate", RAW, "sent=s.npz estimators=[newton,learned_pilot] out=o")
    np.testing.assert_allclose(table("levels").start, starts, atol=0.2)
    np.testing.assert_allclose(table("levels").frequency_offset_hz, 20e3, atol=100)
    found = table("paths").groupby("frame").head(2)
    np.testing.assert_allclose(found.delay_s * RATE, [0, 1.6] * 2, atol=0.05)
    np.testing.assert_allclose(found.doppler_hz * SIZE / RATE, [0.2, -0.2] * 2, atol=0.05)
    assert Path("o/paths_learned_pilot.csv").exists()


def save_learned(file, change, share=0.3):
    """A Wiener estimator behind an embedded pilot that is `change` away from the usual point."""
    learned = ot.pilots.Learned(
        ot.benchmark.Experiment("zak_embedded", *OVERRIDES).link, share=share
    )
    with torch.no_grad():
        learned.offset.normal_(0, change)
    ot.save_model(ot.estimators.Wiener(learned.link), file)


@pytest.mark.parametrize(
    ("change", "reading"),
    [
        (0.0, "sent=s.npz"),
        (0.1, "sent=s.npz checkpoints=[m.ckpt]"),
        (0.4, f"{LINK} checkpoints=[m.ckpt]"),
        (3.0, "sent=s.npz"),
    ],
    ids=["share alone", "nearly a point", "without the transmit file", "far from a point"],
)
def test_a_learned_pilot_among_the_data_gives_its_bits_at_its_share(change, reading, command):
    save_learned("m.ckpt", change)
    command("generate", LINK, "checkpoints=[m.ckpt] transmit=s.npz domain=time frames=2")
    starts, sent = over_the_air(offset=70e3)
    command("estimate", RAW, reading, "pilot_to_data_db=[10] out=o")
    np.testing.assert_array_equal(rows("bits"), sent["bits"])
    np.testing.assert_allclose(table("levels").start, starts, atol=0.2)
    np.testing.assert_allclose(table("levels").pilot_energy, sent["bits"][0].size / 2 * 3 / 7, 1e-5)


def test_a_method_that_assumes_another_waveform_keeps_the_learned_pilot(command):
    save_learned("m.ckpt", 1.0)
    command("generate", LINK, "checkpoints=[m.ckpt] transmit=s.npz frames=1")
    reading = "recording=s.npz sent=s.npz estimators=[newton] estimators.newton.assume=zak out=o"
    command("estimate", reading)
    np.testing.assert_array_equal(rows("bits"), np.load("s.npz")["bits"])


def test_a_trained_detector_follows_the_estimator(command):
    link = ot.benchmark.Experiment("zak_embedded", *OVERRIDES).link
    ot.save_model(Negating(link), "d.ckpt")
    command("generate", LINK, "transmit=s.npz frames=1")
    named = f"estimators=[newton] checkpoints=[d.ckpt] model._target_={__name__}.Negating"
    command("estimate", "recording=s.npz sent=s.npz out=o", named, status=3)
    np.testing.assert_array_equal(rows("bits"), 1 - np.load("s.npz")["bits"])


def test_a_model_runs_only_behind_the_pilot_that_it_was_trained_with(command):
    for name in "ab":
        save_learned(f"{name}.ckpt", 1.0)
    generate = f"{LINK} transmit=s.sc16 frames=1"
    assert "different" in command("generate", generate, "checkpoints=[a.ckpt,b.ckpt]", status=2).err
    other = command("generate", generate, "estimators=[learned_pilot]", status=2).err
    assert "trained for another link" in other
    command("generate", generate, "checkpoints=[a.ckpt]")
    reading = "recording=s.sc16 sent=s.sc16"
    assert "BER 0:" in command("estimate", reading, "checkpoints=[a.ckpt] out=o").out
    assert "another pilot" in command("estimate", reading, "checkpoints=[b.ckpt]", status=2).err
    assert "point pilot" in command("estimate", reading, "estimators=[model_free]", status=2).err


class Spoiling(ot.detectors.LMMSE):
    def detect(self, estimate, frames, noise_var):
        frames = frames.clone()
        frames[-1] = torch.nan
        return super().detect(estimate, frames, noise_var)


def test_a_detector_that_fails_on_one_frame_leaves_the_others_their_results(command):
    command("generate", LINK, "file=f.npz frames=3")
    command("estimate", LINK, "recording=f.npz out=o")
    paths, bits = table("paths"), rows("bits")
    Path("o").rename("sound")
    spoiling = f"detectors=[lmmse] detectors.lmmse._target_={__name__}.Spoiling"
    command("estimate", LINK, "recording=f.npz out=o", spoiling, status=(0, 3))
    pd.testing.assert_frame_equal(table("paths"), paths)
    np.testing.assert_array_equal(rows("bits")[:2], bits[:2])


class Sounding(ot.Receiver):
    def forward(self, seen):
        return ot.Reception(ot.estimators.Newton(self.link)(seen))


def test_no_detector_follows_a_receiver_that_gives_only_a_channel(command):
    command("generate", LINK, "transmit=s.npz frames=1")
    printed = command("estimate", "recording=s.npz sent=s.npz out=o", mine(Sounding)).out
    assert "mine: paths.csv\n" in printed
    assert "BER" not in printed


class Breaking(Holding):
    def receive(self, seen, state):
        if state is not None:
            raise FileNotFoundError("second frame")  # as our own writing could
        return super().receive(seen, state)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_method_that_raises_ends_its_own_files_and_each_method_has_its_ber(order, command):
    command("generate", LINK, "transmit=s.npz domain=time frames=3")
    kinds = {"flipping": Flipping, "breaking": Breaking}
    named = [f"+estimators.{k}._target_={__name__}.{x.__name__}" for k, x in kinds.items()][order]
    printed = command("estimate", "recording=s.npz sent=s.npz out=o", *named, status=3)
    assert (
        "breaking has no results from frame 1 on (FileNotFoundError: second frame)" in printed.err
    )
    size, second = np.load("s.npz")["bits"].shape[1], list(kinds)[order][1]
    assert f"15 of {3 * size} bits" in printed.out
    assert f"0 of {size} bits" in printed.out
    counts = [len(Path(f"o/{x}.csv").read_text().splitlines()) for x in ("bits", f"bits_{second}")]
    assert counts == [3, 1][order]
    assert len(table("levels")) == 3
    assert "BER of breaking" in Path("o/report.html").read_text("utf-8")
