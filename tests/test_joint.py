"""The joint receiver: its rounds, the radio's distortion, and time."""

import math
from dataclasses import replace

import pytest
import torch

import otfs_torch as ot
from otfs_torch.core.channel import respond
from otfs_torch.estimators import Fusion, Turbo
from otfs_torch.impairments import Amplifier, PhaseNoise
from otfs_torch.link.samples import from_samples, to_samples
from otfs_torch.receivers import Joint
from otfs_torch.receivers.loop import Follower
from otfs_torch.receivers.phase import wandering_phase, with_phase
from tests.helpers import decibels, random_frames, relative_error, simulator

TWO_BY_TWO = {"tx_antennas": 2, "rx_antennas": 2}
WITH_SAMPLES = [
    "zak_sinc",
    "sampled",
    "sampled_prolate",
    "dzt_rolloff_0.5",
    "afdm",
    "ofdm_prefix_5",
]
# Three paths that a frame resolves, so that one frame predicts the next.
APART = ot.fading.FixedPaths([0.0, 2.2e-6, 4.5e-6], [-1200.0, 1200.0, 130.0], 50.0)


def drawn(count, waveform="sampled", pilots="exclusive", link=None, channel=APART, **options):
    source = simulator(waveform, pilots, (32, 16), channel, **link or {})
    return ot.Simulator(source.link, source.channel, **options).draw(count)


def distortion(frames, seen):
    return Joint(frames.link).receive(seen, None)[1][0].distortion


def gain_db(frames, seen, rival):
    """The mean over the frames of how far `Joint`'s NMSE is below that of `rival`."""
    joint, other = (x(frames.link).receive(seen, None)[0].channel for x in (Joint, rival))
    return 10 * (frames.nmse(other) / frames.nmse(joint)).log10().mean().item()


@pytest.mark.parametrize(
    ("waveform", "pilots", "antennas"),
    [
        ("zak_sinc", "exclusive", {}),
        ("multicarrier", "embedded", {}),
        ("afdm", "superimposed", {}),
        ("ofdm_prefix_5", "scattered", {}),
        ("sampled", "block", TWO_BY_TWO),
    ],
)
def test_it_nears_the_estimate_that_knows_the_data(waveform, pilots, antennas):
    frames = drawn(6, waveform, pilots, antennas)
    link, seen, fusion = frames.link, frames.observe(8, 20), Fusion(frames.link)
    with torch.no_grad():
        knowing = frames.nmse(fusion.to_channel(fusion.fit_with_data(seen, frames.symbols), seen))
    found = Joint(link)(seen)
    assert 10 * (frames.nmse(found.channel) / knowing).log10().mean().abs() < 1
    assert (found.bits != frames.bits.flatten(1)).double().mean() < 2e-3


@torch.no_grad()
def test_where_the_symbols_stay_unknown_it_keeps_the_pilots_estimate():
    frames = drawn(4)
    seen = frames.observe(10, -15)
    found, expected = Joint(frames.link)(seen).channel, Fusion(frames.link)(seen)
    assert relative_error(found(frames.probe[:, 0]), expected(frames.probe[:, 0])) < 1e-5


@pytest.mark.parametrize("snr_db", [-20, -10])
def test_gains_that_sparse_learning_fits_to_the_noise_do_not_pass_for_a_channel(snr_db):
    grid = "grid.delay_bins=32", "grid.doppler_bins=12"
    frames = ot.benchmark.Experiment("zak_superimposed", *grid).simulator.draw(8, 0, "validation")
    seen, link = frames.observe(snr_db - 13, snr_db), frames.link
    assert frames.nmse(ot.estimators.RGBL(link)(seen)).max() > 5
    assert (frames.nmse(Joint(link)(seen).channel) < 1.1 * frames.nmse(Fusion(link)(seen))).all()


@pytest.mark.slow
def test_a_second_attempt_frees_a_frame_in_which_the_first_stays_stuck(monkeypatch):
    experiment = ot.benchmark.Experiment("mimo_random", "seed=119")
    frames = experiment.simulator.draw(1, 46, "validation")  # its pilot alone gives −2 dB
    joint, seen = Joint(experiment.link), frames.observe(4, 12)
    assert frames.nmse(joint(seen).channel) < 0.01
    monkeypatch.setattr("otfs_torch.receivers.joint._STUCK", math.inf)
    assert frames.nmse(joint(seen).channel) > 0.1


def test_in_double_precision_the_batch_does_not_round_the_pilots_estimate():
    frames, sent = drawn(9, dtype=torch.complex128), random_frames(32, 16)
    joint, seen = Joint(frames.link), frames.observe(0, -20)  # the pilot's estimate is kept
    parts = [joint(seen.of_frames(part)).channel(sent) for part in torch.arange(9).split(2)]
    assert relative_error(torch.cat(parts), joint(seen).channel(sent)) < 1e-9


def test_with_a_code_it_gives_the_message_through_wrong_bits():
    frames = drawn(4, link={"code": ot.coding.LDPC(schedule="layered")})
    joint, seen = Joint(frames.link), frames.observe(-3, 5)
    assert (ot.detectors.EP(frames.link)(frames.channel, seen).bits != frames.bits[:, 0]).any()
    assert torch.equal(joint(seen).message, frames.message)
    assert joint.uses_decoder
    assert not Joint(drawn(1).link).uses_decoder


@pytest.mark.parametrize("shape", [(), (2, 2)])
def test_its_parts_have_the_leading_axes_of_the_frames(shape):
    frames = drawn(4, impairments=[PhaseNoise(200)], dtype=torch.complex128)
    joint, seen, count = Joint(frames.link), frames.observe(15, 20), math.prod(shape)
    pilot, data = (x[:count].view(*shape, 32, 16) for x in (seen.pilot, seen.data))
    found = joint(ot.Observation(pilot, data, noise_var=0.01, pilot_energy=seen.pilot_energy[0]))
    assert found.logits.shape == found.bits.shape == (*shape, 1024)
    flat = joint(seen).channel(frames.probe[:, 0])[:count]
    echo = found.channel(frames.probe[:count, 0].view(*shape, 32, 16))
    assert relative_error(echo.view(flat.shape), flat) < 1e-5


class Negating(Joint):
    def forward(self, seen):
        found = super().forward(seen)
        return ot.Reception(found.channel, -found.logits)


def test_the_forward_of_a_subclass_is_not_passed_by():
    frames = drawn(1)
    found = Negating(frames.link).receive(frames.observe(20, 20), None)[0]
    assert torch.equal(found.bits, 1 - frames.bits.flatten(1))


def test_training_is_refused_at_once():
    source = simulator()
    with pytest.raises(ValueError, match="Joint has no parameters to train"):
        ot.training.train(Joint(source.link), source, steps=1)


def test_a_state_of_other_sequences_is_refused():
    frames = drawn(2)
    joint, seen = Joint(frames.link), frames.observe(10, 10)
    with pytest.raises(ValueError, match="state is of 2 sequences, but seen has 1"):
        joint.receive(seen.of_frames(slice(0, 1)), joint.receive(seen, None)[1])


def test_a_sequence_must_start_with_a_pilot():
    frames = drawn(1)
    seen = replace(frames.observe(10, 10), timing=ot.Timing(has_pilot=False))
    with pytest.raises(ValueError, match="must start with a pilot"):
        Joint(frames.link)(seen)


def test_the_phases_error_is_that_of_the_smoother_in_theory():
    link, noise, step = simulator(shape=(64, 24)).link, 0.01, 2 * math.pi * 20 / 960e3
    truth = (step**0.5 * torch.randn(32, 1536, dtype=torch.float64)).cumsum(-1)
    echo, hiss = (torch.randn(32, 1, 1536, dtype=torch.complex128) for _ in range(2))
    received = echo * torch.exp(1j * truth[:, None]) + noise**0.5 * hiss
    frames = map(link.waveform.demodulate, (received, echo))
    found = wandering_phase(link, *frames, torch.full((32,), noise, dtype=torch.float64))
    # A walk of steps q, measured with the precision w = 2 / σ², is smoothed to √(q / w) / 2.
    theory = math.sqrt(step * noise / 2) / 2
    assert decibels((found - truth).square()) == pytest.approx(10 * math.log10(theory), abs=0.7)


@pytest.mark.parametrize("name", WITH_SAMPLES[:2] + WITH_SAMPLES[3:])
def test_a_channel_with_a_phase_turns_the_samples_on_the_air(name):
    frames = drawn(2, name, "block", dtype=torch.complex128)
    waveform, phase = frames.link.waveform, torch.randn(2, 512, dtype=torch.float64)
    sent, back = random_frames(2, 1, 32, 16), random_frames(2, 32, 16)
    samples = to_samples(waveform, respond(frames.channel, sent), 0).unflatten(-1, (16, -1))
    samples[..., -32:] *= torch.exp(1j * phase).view(2, 1, 16, 32)
    channel = with_phase(frames.channel, waveform, phase)
    assert (
        relative_error(respond(channel, sent), from_samples(waveform, samples.flatten(-2))) < 1e-9
    )
    forward, adjoint = channel(sent[:, 0]).conj() * back, sent[:, 0].conj() * channel.adjoint(back)
    assert forward.sum().item() == pytest.approx(adjoint.sum().item(), rel=1e-9)
    assert channel.paths is frames.channel.paths
    assert relative_error(channel.after(1e-3)(back), frames.channel.after(1e-3)(back)) < 1e-9


@pytest.mark.parametrize(
    ("waveform", "pilots", "antennas"),
    [
        *((name, "superimposed", {}) for name in WITH_SAMPLES),
        ("zak_sinc", "block", {}),
        ("sampled", "exclusive", TWO_BY_TWO),
    ],
)
def test_it_follows_a_phase_that_wanders_within_the_frame(waveform, pilots, antennas):
    frames = drawn(4, waveform, pilots, antennas, impairments=[PhaseNoise(30)])
    assert gain_db(frames, frames.observe(20, 25), Turbo) > 3


def test_an_ideal_radio_is_left_as_it_is_stated():
    frames = drawn(16)
    seen = frames.observe(15, 15)
    found = distortion(frames, seen)
    assert not found.phase.any()
    assert (found.pilot_gain == 1).all()
    assert torch.equal(found.noise_var, seen.noise_var)


@pytest.mark.parametrize("pilots", ["exclusive", "embedded"])
def test_it_finds_the_gain_that_the_pilot_was_sent_with(pilots):
    frames = drawn(4, pilots=pilots)
    seen = frames.observe(20, 20)
    overstated = replace(seen, pilot_energy=seen.pilot_energy / 0.7**2)
    assert distortion(frames, overstated).pilot_gain.tolist() == pytest.approx([0.7] * 4, abs=0.01)


def test_behind_an_amplifier_it_undoes_the_compression_of_a_point_pilot():
    frames = drawn(4, impairments=[Amplifier(9)])
    assert gain_db(frames, frames.observe(20, 20), Turbo) > 6


@pytest.mark.parametrize("error_db", [-8, 8])
def test_it_reads_the_noise_where_that_is_misstated(error_db):
    frames = drawn(4)
    seen = frames.observe(20, 20)
    found = distortion(frames, replace(seen, noise_var=seen.noise_var * 10 ** (error_db / 10)))
    assert found.noise_var.tolist() == pytest.approx([0.01] * 4, rel=0.2)


@pytest.mark.slow
def test_wrong_symbols_behind_an_ill_conditioned_channel_are_not_taken_for_noise():
    frames = ot.benchmark.Experiment("mimo_random", "seed=119").simulator.draw(1, 68)
    seen = frames.observe(4, 12)
    assert distortion(frames, seen).noise_var.item() == pytest.approx(10**-1.2)


def test_a_leading_pilot_adds_to_what_its_data_tells():
    frames = drawn(12, pilot_lead=1)
    link, seen = frames.link, frames.observe(25, 15)
    with torch.no_grad():
        alone, fusion = replace(seen, timing=ot.Timing(has_pilot=False)), Fusion(link)
        of_data = fusion.to_channel(fusion.fit_with_data(alone, frames.symbols), alone)
    found = Joint(link).receive(seen, None)[0].channel
    assert 10 * (frames.nmse(found) / frames.nmse(of_data)).log10().mean() < -2


def followed(frames, snrs):
    """The NMSE [frames of a sequence, sequences] and the BER at each frame of the sequences."""
    follower, nmse, ber = Follower(Joint(frames.timeline.link)), [], []
    for step, _ in ot.data.steps(frames):
        found = follower(step.observe(*snrs))
        nmse.append(step.nmse(found.channel))
        ber.append((found.bits != step.bits.flatten(1)).double().mean().item())
    return torch.stack(nmse), ber


@pytest.mark.parametrize("pilots", ["exclusive", "embedded"])
def test_it_goes_on_through_frames_without_a_pilot(pilots):
    nmse, ber = followed(drawn(2 * 5, pilots=pilots, sequence=5, pilot_every=5), (15, 15))
    assert decibels(nmse[-1]) < decibels(nmse[0]) + 1
    assert max(ber) < 2e-3


def test_earlier_frames_improve_a_frame_that_has_its_own_pilot():
    nmse, _ = followed(drawn(6 * 3, sequence=3), (15, 15))
    assert 10 * (nmse[-1] / nmse[0]).log10().mean() < -2


def test_earlier_frames_of_another_channel_do_no_harm():
    frames = drawn(8, channel=ot.fading.RandomPaths(4.5e-6, 1300.0, paths=3))
    joint, seen = Joint(frames.link), frames.observe(15, 15)
    state = joint.receive(seen.of_frames(torch.arange(8).roll(1)), None)[1]
    misled = joint.receive(replace(seen, timing=ot.Timing(elapsed=1.1e-3)), state)[0].channel
    assert 10 * (frames.nmse(misled) / frames.nmse(joint(seen).channel)).log10().max() < 0.5
