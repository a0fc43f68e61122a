"""Detectors, receivers and pilots in training, and the deep baselines."""

from pathlib import Path

import pandas as pd
import pytest
import torch

import otfs_torch as ot
from tests.helpers import ROOT, SMALL, decibels, figures_of, relative_error, simulator

BRIEF = "training.steps=2 training.batch_size=2 training.validation_frames=2 frames=4"
RECEIVER = f"model._target_={ROOT}/examples/neural_receiver.py:NeuralReceiver"


@pytest.mark.parametrize(
    ("waveform", "pilots"),
    [
        ("sampled", ot.pilots.Exclusive((3, 11))),
        ("sampled", ot.pilots.Chirp()),
        ("prefixed_prefix_5", ot.pilots.Exclusive((22, 1))),
        ("zak_gaussian", ot.pilots.Exclusive((0, 0))),
        ("afdm", ot.pilots.Chirp()),
    ],
)
def test_the_image_of_taps_is_the_taps_wherever_the_pilot_lies(waveform, pilots):
    link = simulator(waveform, pilots).link
    shape = ot.sensing.tap_image(
        link, ot.Observation(link.pilot, noise_var=0, pilot_energy=1)
    ).shape
    taps = torch.randn(2, *shape, dtype=torch.complex128)
    heard = 3 * ot.sensing.image_channel(link, taps)(link.pilot)
    image = ot.sensing.tap_image(link, ot.Observation(heard, noise_var=0, pilot_energy=9))
    assert relative_error(image, taps) < 1e-9


def test_a_row_of_taps_says_where_they_set_its_floor():
    notes = {}
    for waveform in ("zak_sinc", "zak_gaussian"):
        source = simulator(waveform)
        rows = ot.estimators.MatchedFilter(source.link), ot.estimators.Wiener(source.link)
        found = ot.benchmark.sweep(source, rows, pilot_snr_db=[-20, 20], frames=16)
        notes[waveform], nmse = found.note.fillna("").tolist(), found.nmse_db[1]
        if waveform == "zak_sinc":
            assert float(notes[waveform][1].split()[-2]) == pytest.approx(nmse, abs=1)
    assert list(map(bool, notes["zak_sinc"])) == [False, True, False, False]
    assert not any(notes["zak_gaussian"])


def test_the_papers_network_has_its_parameters():
    model = ot.estimators.CNN(simulator().link, size="paper")
    assert sum(weight.numel() for weight in model.parameters()) == 245_473


def test_untrained_unrolled_ep_is_ep():
    frames = simulator(shape=(24, 12)).draw(3)
    link, given = frames.link, (frames.channel, frames.observe(20, 9))
    ot.testing.check_detector(ot.detectors.UnrolledEP, link=link)
    learned, plain = ot.detectors.UnrolledEP(link), ot.detectors.EP(link, rounds=3)
    assert relative_error(learned(*given).logits.detach(), plain(*given).logits) < 1e-4


@pytest.mark.parametrize(
    ("model", "row"),
    [
        ("model=unrolled_ep estimators=[wiener]", ("wiener", "unrolled_ep")),
        (
            "model=unrolled_ep estimators=[wiener] pilots=embedded sequence=2 pilot_every=2",
            ("wiener", "unrolled_ep"),
        ),
        (RECEIVER, ("neural_receiver", "")),
        (f"{RECEIVER} model.learned_pilot=true", ("neural_receiver", "")),
        (
            "model=learned_pilot pilots=embedded training.data_snr_db=[3,3]",
            ("learned_pilot", "lmmse"),
        ),
        ("model=[cnn,unrolled_ep,learned_pilot]", ("cnn_unrolled_ep_learned_pilot", "")),
    ],
)
@pytest.mark.slow
def test_any_part_trains_and_its_checkpoint_gives_its_row_again(model, row, command):
    command("train", SMALL, BRIEF, "estimators=[]", model, "out=a")
    link = [x for x in model.split() if not x.startswith("model") or "._target_" in x]
    command("evaluate", SMALL, "frames=4 estimators=[] checkpoints=[a/model.ckpt] out=b", *link)
    first, again = (
        figures_of(x)
        .astype({"detector": "string"})
        .fillna({"detector": ""})
        .set_index(["estimator", "detector"])
        .sort_index()
        .loc[[row]]
        for x in "ab"
    )
    pd.testing.assert_frame_equal(first, again)
    assert "random_delays" in set(figures_of("a").query("estimator == @row[0]").test_channel)
    assert pd.read_csv("a/training.csv").validation_loss.nunique() == 2
    assert Path("a/figures/pilot_0.png").exists() == ("learned_pilot" in model)


def test_a_models_recipe_holds_unless_the_command_sets_another(command):
    command(
        "train",
        SMALL,
        BRIEF,
        "model=unrolled_ep estimators=[] unseen=false estimators=[wiener] out=o",
    )
    saved = Path("o/config.yaml").read_text()
    assert "steps: 2\n" in saved
    assert "loss: rate" in saved
    assert "learning_rate: 0.01\n" in saved


class Scaled(ot.estimators.Wiener):
    def __init__(self, link):
        super().__init__(link)
        self.scale = torch.nn.Parameter(torch.tensor(1.0))

    def fit_paths(self, measurement):
        return super().fit_paths(measurement).scaled(self.scale.expand(1, 1))


def test_the_best_weights_are_those_of_the_loss_that_was_trained():
    class Loud(ot.metrics.Metric):
        higher_is_better = True

        def forward(self, frames, reception):
            return reception.channel.paths.gain.abs().sum(-1)

    source = simulator()
    model = Scaled(source.link)
    curve = ot.training.train(
        model, source, 6, loss=Loud(), batch_size=2, validation_frames=4, learning_rate=0.1
    )
    assert curve.validation_nmse_db.iloc[-1] > curve.validation_nmse_db[0] + 3
    assert model.scale > 1.2


def test_the_rest_stays_frozen_and_parts_train_together():
    source = simulator()
    estimator, detector = Scaled(source.link), ot.detectors.UnrolledEP(source.link, rounds=1)
    brief = {"batch_size": 2, "validation_frames": 2, "data_snr_db": (6, 6), "learning_rate": 0.02}
    curve = ot.training.train(detector, source, 2, estimator=estimator, **brief)
    assert (estimator.scale, estimator.scale.grad) == (1, None)
    assert (curve.validation_loss.nunique(), curve.validation_nmse_db.nunique()) == (2, 1)
    with torch.no_grad():
        estimator.scale *= 0.5
    ot.training.train([estimator, detector], source, 2, **brief)
    assert estimator.scale > 0.5


def test_a_pilot_and_a_detector_resume_to_the_weights_of_an_unbroken_run(tmp_path):
    source = simulator(pilots="embedded", shape=(16, 8))

    def trained(state, report=None):
        torch.manual_seed(0)
        learned = ot.pilots.Learned(source.link)
        parts = torch.nn.ModuleList([learned, ot.detectors.UnrolledEP(learned.link, rounds=1)])
        brief = {"batch_size": 2, "validation_frames": 2, "validate_every": 1, "loss": "rate"}
        curve = ot.training.train(
            list(parts), source, 3, data_snr_db=(3, 3), state=state, report=report, **brief
        )
        return curve.validation_loss.tolist(), list(parts.parameters())

    def stop(history):
        if len(history) == 3:
            raise OSError

    with pytest.raises(OSError):  # noqa: PT011
        trained(tmp_path / "state", stop)
    assert (tmp_path / "state").exists()
    torch.testing.assert_close(trained(tmp_path / "state"), trained(None))


def test_a_learned_pilot_starts_as_the_links_and_keeps_the_energy():
    source = simulator(pilots="embedded")
    link, frames = source.link, source.draw(1)
    learned = ot.pilots.Learned(link, share=0.2)
    assert relative_error(learned.link.pilot.detach(), link.pilot) < 1e-12
    with torch.no_grad():
        learned.offset.normal_()
    assert not learned.link.pilot[link.data_mask].any()
    symbols, totals = int(link.data_mask.sum()), []
    for own in (link, learned.link):
        noise_var, energy = ot.Simulator(own, source.channel).draw(1).levels(7, 12)
        totals.append(((energy + symbols) / noise_var).item())
    assert totals[1] == pytest.approx(totals[0])
    assert (energy / (energy + symbols)).item() == pytest.approx(0.2)
    assert frames.link is link


def test_a_learned_pilots_row_sees_the_same_channels_and_noise():
    source = simulator(pilots="embedded")
    learned, detectors = ot.pilots.Learned(source.link, share=0.3), [ot.detectors.LMMSE]
    with torch.no_grad():
        learned.offset.normal_()
    rows, levels = [ot.estimators.Wiener(learned.link)], {"pilot_snr_db": 10, "frames": 8}
    beside, alone = (
        ot.benchmark.sweep(x, rows, [kind(x.link) for kind in detectors], **levels).iloc[0]
        for x in (source, ot.Simulator(learned.link, source.channel))
    )
    assert (beside.nmse_db, beside.ber) == (alone.nmse_db, alone.ber)
    assert "other frames" in beside.note
    assert "30.0% of the energy" in beside.note
    assert learned.offset.requires_grad


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ("model=learned_pilot pilots=embedded training.loss=nmse", "take all the energy"),
        ("model=learned_pilot model._target_=newton", "passes no exact gradient"),
        ("model=[cnn,transformer]", "two models for the estimator"),
        ("model._target_=otfs_torch.detectors.LMMSE", "nothing to train"),
    ],
)
def test_parts_that_cannot_train_are_refused(settings, complaint, command):
    assert complaint in command("train", SMALL, BRIEF, "estimators=[]", settings, status=2).err


@pytest.mark.parametrize("name", ["mimo_rg", "mimo_embedded"])
def test_fusion_keeps_up_with_its_best_part_on_whole_bins(name):
    own = ot.benchmark.Experiment(name, "estimators=[fusion,rg_omp]")
    frames = own.simulator.draw(24)
    with torch.no_grad():
        fusion, omp = (
            decibels(frames.nmse(x(frames.observe(4, 12)))) for x in own.estimators.values()
        )
    assert fusion < omp + 0.5
