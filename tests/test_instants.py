"""Measurements from several instants, and the estimators that fit pilot and data together."""

import math
from dataclasses import replace

import pytest
import torch

import otfs_torch as ot
from otfs_torch.estimators import RGBL, DataAided, Newton, Turbo
from otfs_torch.estimators.turbo_safeguards import in_phase
from otfs_torch.receivers.loop import Follower
from otfs_torch.sensing.direct import Sounding
from otfs_torch.sensing.instants import Instant, joined
from otfs_torch.sensing.known import measure_with_data
from otfs_torch.sensing.measure import split_by_instant
from tests.helpers import decibels, random_frames, relative_error, simulator

TWO_BY_TWO = {"tx_antennas": 2, "rx_antennas": 2}


# Three paths that a frame resolves, so that one frame predicts the next.
APART = ot.fading.FixedPaths([0.0, 2.2e-6, 4.5e-6], [-1200.0, 1200.0, 130.0], 50.0)


def timed(waveform="sampled", pilots="exclusive", link=None, channel=APART, **time):
    source = simulator(waveform, pilots, channel=channel, **link or {})
    return ot.Simulator(source.link, source.channel, **time)


def turbo(link, estimator=None):
    return Turbo(link, estimator, rounds=2)


def around_newton(link):
    return DataAided(link, Newton(link))


def followed(method, frames, snrs=(20, 20), change=lambda index, seen: seen):
    """The NMSE in dB at each frame of the sequences."""
    follower, found = Follower(method), []
    for index, (step, _) in enumerate(ot.data.steps(frames)):
        with torch.no_grad():
            channel = follower(change(index, step.observe(*snrs))).channel
        found.append(decibels(step.nmse(channel)))
    return found


@pytest.mark.parametrize("name", ["zak_sinc", "ideal", "ofdm_prefix_5"])
def test_a_sounding_at_another_time_is_the_echo_of_paths_that_were_carried_there(name):
    waveform, seconds = simulator(name).link.waveform, -1.7e-3
    sent, grid = random_frames(1, 1, *waveform.grid.shape), waveform.grid
    delay, doppler = torch.tensor([[0.3, 1.2]]).double(), torch.tensor([[0.9, -0.4]]).double()
    sounding = Sounding(waveform, sent, time=seconds * waveform.doppler_resolution)
    found = waveform.demodulate(sounding.responses(delay, doppler, grid))[0, :, 0]
    hertz = doppler.T * waveform.doppler_resolution
    paths = ot.Paths(
        torch.exp(2j * math.pi * hertz * seconds), delay.T * grid.delay_resolution, hertz
    )
    assert relative_error(found, waveform.channel(paths)(sent[0, 0])) < 1e-9


@pytest.mark.parametrize(
    ("name", "pilots", "link"),
    [
        ("zak_sinc", "exclusive", {}),
        ("sampled", "block", TWO_BY_TWO),
        ("ofdm_prefix_5", "block", {}),
    ],
)
def test_the_true_paths_explain_a_simulated_pilot_and_its_later_data(name, pilots, link):
    frames = timed(name, pilots, link, pilot_lead=3).draw(2)
    seen, earlier = split_by_instant(frames.link, frames.observe(90, 80))
    latest = Instant(measure_with_data(frames.link, seen, frames.symbols), 0.0)

    def error(instants):
        measurement = joined(instants)
        atoms = measurement.dictionary.atoms(*frames.bins)
        echo = torch.einsum("brtp,bptn->brn", frames.gain, atoms)
        return relative_error(echo, measurement.values)

    assert error([*earlier, latest]) < 2e-3
    assert error([earlier[0]._replace(time=0.0), latest]) > 0.1


def test_joined_measurements_have_white_noise_of_the_stated_variance():
    frames = timed(pilot_lead=1).draw(32)
    seen, earlier = split_by_instant(frames.link, frames.observe(15, 5))
    latest = Instant(measure_with_data(frames.link, seen, frames.symbols), 0.0)
    measurement = joined([*earlier, latest])
    echo = torch.einsum("brtp,bptn->brn", frames.gain, measurement.dictionary.atoms(*frames.bins))
    noise = (measurement.values - echo).abs().square()[:, 0] / measurement.noise[:, None]
    first = earlier[0].measurement.values.shape[-1]
    assert float(noise[:, :first].mean()) == pytest.approx(1, abs=0.1)
    assert float(noise[:, first:].mean()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("kind", "lead"), [(Newton, 1), (RGBL, 1), (RGBL, 4)])
def test_a_fit_with_known_data_holds_at_the_pilots_time_and_at_the_datas(kind, lead):
    frames = timed(pilot_lead=lead).draw(4)
    estimator, seen = kind(frames.link), frames.observe(20, 20)
    channel = estimator.to_channel(estimator.fit_with_data(seen, frames.symbols), seen)
    from_pilot = decibels(frames.at_pilot.nmse(estimator(seen)))
    assert decibels(frames.at_pilot.nmse(channel)) < from_pilot + 1
    assert decibels(frames.nmse(channel.after(seen.timing.pilot_age))) < from_pilot + 1


def test_a_pilot_through_another_channel_does_not_spoil_the_fit_to_the_data():
    frames = timed(pilot_lead=1).draw(4)
    estimator, seen = RGBL(frames.link), frames.observe(30, 20)
    seen = replace(seen, pilot=seen.pilot.roll(1, 0))
    channel = estimator.to_channel(estimator.fit_with_data(seen, frames.symbols), seen)
    assert decibels(frames.nmse(channel.after(seen.timing.pilot_age))) < -25


def test_turbo_is_far_ahead_of_sbl_behind_a_leading_pilot_and_has_no_warning():
    experiment = ot.benchmark.Experiment("zak_ageing", "estimators=[sbl,turbo]")
    table = experiment.sweep(frames=4, pilot_snr_db=30, data_snr_db=20).set_index("estimator")
    assert table.nmse_db["turbo"] < table.nmse_db["sbl"] - 20
    assert not table.note.fillna("")["turbo"]


@pytest.mark.parametrize("kind", [turbo, around_newton])
@pytest.mark.parametrize(
    ("pilots", "link", "lead"),
    [("exclusive", {}, 4), ("exclusive", {}, 8), ("block", {}, 1), ("exclusive", TWO_BY_TWO, 1)],
)
def test_the_data_gain_on_a_prediction_from_the_pilot(kind, pilots, link, lead):
    frames = timed("sampled", pilots, link, pilot_lead=lead).draw(3)
    method = kind(frames.link)
    (aided,), (start,) = (followed(x, frames, (30, 20)) for x in (method, method.estimator))
    assert aided < min(start, -20)


@pytest.mark.parametrize("kind", [turbo, around_newton])
@pytest.mark.parametrize("snrs", [(30, -10), (30, 0), (5, 0)])
def test_unsure_symbols_do_not_spoil_a_prediction(kind, snrs):
    frames = timed(pilot_lead=1).draw(6)
    method = kind(frames.link)
    (aided,), (start,) = (followed(x, frames, snrs) for x in (method, method.estimator))
    assert aided < start + 1


@pytest.mark.parametrize("link", [{}, TWO_BY_TWO])
def test_a_prediction_undoes_each_streams_quarter_turns(link):
    frames = timed(link=link, pilot_lead=1).draw(4)
    link, paths = frames.link, frames.channel.paths
    turns = 1j ** torch.arange(4 * link.tx_antennas).remainder(5).view(4, -1, 1, 1)
    by_path = turns.transpose(1, 2) if link.has_antennas else turns[:, 0, 0]
    locked = link.waveform.channel(replace(paths, gain=paths.gain * by_path))
    prediction = Newton(link)(frames.observe(15, 20)).after(frames.timing.pilot_age)
    found = in_phase(link, frames.symbols / turns, locked, prediction)
    assert relative_error(found, frames.symbols) < 1e-5


class Ridge(ot.estimators.Estimator):
    def forward(self, seen):
        model = ot.sensing.linear_model(self.link, seen, *ot.sensing.lattice(self.link, 3, 4))
        A = model.matrix
        ridge = model.noise_var[..., None, None] * A.shape[1] * torch.eye(A.shape[1])
        gains = torch.linalg.solve(A.mH @ A + ridge, A.mH @ model.y[..., None])
        return model.channel(gains[..., 0])


@pytest.mark.parametrize("kind", [turbo, DataAided])
def test_a_users_estimator_follows_a_leading_pilot_and_the_frames_after_it(kind):
    frames = timed(pilot_lead=4, sequence=2, pilot_every=2).draw(4)
    assert max(followed(kind(frames.link, Ridge(frames.link)), frames, (30, 20))) < -20


@pytest.mark.parametrize("kind", [turbo, around_newton])
@pytest.mark.parametrize(
    ("pilots", "link"),
    [
        ("exclusive", {}),
        ("embedded", {"code": ot.coding.LDPC(0.5)}),
        ("embedded", {"rx_antennas": 2}),
    ],
)
def test_frames_without_a_pilot_are_estimated_as_well_as_the_pilots(kind, pilots, link):
    frames = timed("sampled", pilots, link, sequence=4, pilot_every=4).draw(8)
    first, *later = followed(kind(frames.link), frames)
    assert max(later) < first + 5


@pytest.mark.parametrize(("kind", "level"), [(turbo, 3.0), (around_newton, 0.0)])
def test_a_blank_or_jammed_frame_does_not_spoil_the_later_ones(kind, level):
    frames = timed(sequence=4, pilot_every=4).draw(8)

    def spoilt(index, seen):
        return replace(seen, data=level * torch.randn_like(seen.data)) if index == 2 else seen

    assert followed(kind(frames.link), frames, change=spoilt)[3] < -20


def test_gains_that_cancel_only_within_their_frame_are_not_carried_on():
    class Cancelling(DataAided):
        def forward(self, seen):
            gains = torch.tensor([[30, -30 + 0j]]).expand(len(seen.pilot), -1)
            return self.link.waveform.channel(ot.Paths(gains, [0.0, 0.0], [0.0, 9.0]))

    def blank(index, seen):
        return replace(seen, data=torch.zeros_like(seen.data))

    frames = timed(sequence=3, pilot_every=3).draw(6)
    assert followed(Cancelling(frames.link), frames, change=blank)[2] < 6


@pytest.mark.parametrize("kind", [turbo, around_newton])
def test_a_sequence_has_the_same_estimates_alone_as_in_a_batch(kind):
    frames = timed(pilot_lead=1, sequence=2, pilot_every=2).draw(4)
    method = kind(frames.link)
    batch, alone = Follower(method), Follower(method)
    for step, _ in ot.data.steps(frames):
        seen = step.observe(20, 20)
        found, expected = alone(seen.of_frames(1)).channel, batch(seen).channel
        assert found.batch_shape == ()
        assert relative_error(found(step.symbols[1, 0]), expected(step.symbols[1, 0])[1]) < 0.01


def test_a_gradient_reaches_a_leading_pilot_through_both_instants():
    source = timed(pilot_lead=1)
    link = replace(source.link, pilots=ot.pilots.Learned(source.link))
    frames = ot.Simulator(link, APART, pilot_lead=1).draw(2)
    seen, method = frames.observe(15, 20), DataAided(link, RGBL(link))
    frames.nmse(method.receive(seen, None)[0].channel).mean().backward()
    gradient = torch.cat([x.grad.flatten() for x in link.pilots.parameters() if x.grad is not None])
    assert gradient.isfinite().all()
    assert gradient.any()


@pytest.mark.parametrize("kind", [Turbo, DataAided])
def test_a_subclass_is_called_at_each_pilot_which_starts_afresh(kind):
    calls = []

    class Counting(kind):
        def forward(self, seen):
            calls.append(seen.timing.has_pilot)
            return super().forward(seen)

    frames = timed(sequence=3, pilot_every=2).draw(3)
    method, last = Counting(frames.link), frames.at(2)
    found = followed(method, frames)
    assert calls == [True, True]
    assert not method.has_memory
    assert found[2] == pytest.approx(decibels(last.nmse(method(last.observe(20, 20)))), abs=1e-3)


@pytest.mark.parametrize("pilots", ["embedded", "superimposed"])
def test_forward_uses_a_pilot_that_lies_among_the_data_of_an_earlier_frame(pilots):
    class Plain(ot.Receiver):
        def forward(self, seen):
            return ot.Reception(Turbo(self.link)(seen))

    frames = timed(pilots=pilots, sequence=2, pilot_every=2).draw(4)
    found, expected = (followed(kind(frames.link), frames, (12, 20)) for kind in (Plain, Turbo))
    assert found == pytest.approx(expected, abs=0.05)
    assert found[1] < -25
