"""Fitting paths to frames of known data in a dictionary that all frames share."""

from dataclasses import replace

import pytest
import torch

import otfs_torch as ot
from otfs_torch.core.channel import respond
from otfs_torch.estimators import RGBL, SBL, Newton, Turbo, Wiener, steps
from otfs_torch.estimators.sbl import hasty_fixed_point
from otfs_torch.linalg.tensors import energy
from otfs_torch.sensing.ambiguity import Ambiguity
from otfs_torch.sensing.dictionary import principal_basis
from otfs_torch.sensing.known import KnownFrames, SymbolErrors, echoes_through
from otfs_torch.sensing.linearised import can_linearise
from otfs_torch.sensing.solvers.fit import Fit
from otfs_torch.sensing.solvers.groups import Groups
from tests.helpers import RIVALS, WITH_OFDM, decibels, random_frames, relative_error, simulator

pytestmark = pytest.mark.usefixtures("without_gradients")
TWO_BY_TWO = {"tx_antennas": 2, "rx_antennas": 2}


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("name", WITH_OFDM | RIVALS)
def test_the_cross_ambiguity_is_the_match_with_each_of_its_echoes(name):
    link = simulator(name, "block").link
    waveform = link.waveform
    sent, received = random_frames(1, 2, 24, 12), random_frames(1, 3, 24, 12)
    ambiguity = Ambiguity.over_spread(link, waveform, sent)
    whitened = waveform.noise_model.whiten(waveform.modulate(received))
    expected = whitened @ ambiguity.echoes(sent).mH
    # Some pulses whiten only nearly.
    assert relative_error(ambiguity(sent, received), expected) < 1e-3


def test_on_sampled_frames_its_first_echo_is_that_of_the_path_below_the_spreads_corner():
    link, sent = simulator().link, random_frames(1, 1, 24, 12)
    waveform, delay = link.waveform, -0.55 * link.grid.delay_resolution
    doppler = link.min_doppler or -link.max_doppler
    path = ot.Paths(
        [1.0], [delay], [doppler - 0.55 * waveform.doppler_resolution], is_estimate=True
    )
    expected = waveform.modulate(waveform.channel(path)(sent[0, 0]))
    found = Ambiguity.over_spread(link, waveform, sent).echoes(sent)[0]
    assert torch.vdot(found, expected).abs() / energy(expected) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("kind", [Wiener, RGBL, Newton])
@pytest.mark.parametrize(
    ("name", "pilots", "antennas"),
    [
        ("zak_sinc", "exclusive", {}),
        ("zak_gaussian", "superimposed", {}),
        ("dzt_rolloff_0.5", "embedded", {}),
        ("ofdm_prefix_5", "scattered", {}),
        ("sampled", "block", TWO_BY_TWO),
    ],
)
def test_steps_in_the_shared_atoms_end_at_the_fit_in_each_frames_own(
    kind, name, pilots, antennas, monkeypatch
):
    frames = simulator(name, pilots, (32, 16), **antennas).draw(8)
    link, seen, estimator = frames.link, frames.observe(10, 20), kind(frames.link)
    exact = estimator.fit_with_data(seen, frames.symbols).flat_channel(link)
    exactly, in_own_atoms = steps._exactly, []

    def counted(estimator, known, seen):
        in_own_atoms.extend(known.noise)
        return exactly(estimator, known, seen)

    monkeypatch.setattr(steps, "_exactly", counted)
    known, everyone = KnownFrames.of(link, seen, frames.symbols), torch.ones(8, dtype=torch.bool)
    found = steps.fit_in_steps(estimator, known, estimator.fit(seen), seen, everyone)
    # Wiener fills all directions, so that the steps stay long in many of its frames.
    assert kind is Wiener or len(in_own_atoms) <= 1
    of_exact, of_steps = (frames.nmse(x) for x in (exact, found.flat_channel(link)))
    assert 10 * (of_steps / of_exact).log10().mean().abs() < 0.5
    assert decibels(of_steps) < decibels(frames.nmse(estimator(seen))) - 6


def test_wiener_on_known_data_is_the_ridge_regression_on_its_lattice():
    frames = simulator(pilots="superimposed", shape=(32, 16), dtype=torch.complex128).draw(1)
    link, seen, wiener = frames.link, frames.observe(10, 20), Wiener(frames.link)
    sent = frames.symbols[0, 0] + seen.pilot_energy.sqrt() * link.layout.pilot[0]
    delay, doppler = (x[:, None] for x in ot.sensing.lattice(link, 4, 4))
    points = ot.Paths(torch.ones_like(delay), delay, doppler, is_estimate=True)
    atoms = link.waveform.channel(points)(sent).flatten(1).T
    ridge = seen.noise_var * len(delay) * torch.eye(len(delay))
    gains = torch.linalg.solve(atoms.mH @ atoms + ridge, atoms.mH @ seen.pilot.flatten())
    found = wiener.fit_with_data(seen, frames.symbols).gain.flatten()
    assert relative_error(atoms @ found, atoms @ gains) < 2e-3


def test_a_frame_whose_steps_stay_long_is_fitted_in_its_own_atoms(monkeypatch):
    frames = simulator(shape=(32, 16)).draw(2)
    link, seen, newton = frames.link, frames.observe(-10, 50), Newton(frames.link)
    monkeypatch.setattr(steps, "_MOST_STEPS", 1)
    known, both = KnownFrames.of(link, seen, frames.symbols), torch.ones(2, dtype=torch.bool)
    found = steps.fit_in_steps(newton, known, newton.fit(seen), seen, both)
    torch.testing.assert_close(found.gain, newton.fit_with_data(seen, frames.symbols).gain)


class Scrambling(ot.waveforms.Sampled):
    """A path's delay and Doppler act together here, and not one after the other."""

    def operator(self, paths):
        turns = paths.delay[..., 0] * paths.doppler
        chirp = torch.arange(self.grid.size).square() / self.grid.size**2
        twist = torch.exp(40j * turns[..., :1] * chirp).to(paths.gain.dtype)
        return ot.operators.Chain([super().operator(paths), ot.operators.Scale(twist)])


def test_small_frames_and_waveforms_without_a_cross_ambiguity_keep_their_own_atoms():
    link = simulator(shape=(32, 16)).link
    assert can_linearise(link)
    assert not can_linearise(simulator(shape=(16, 8)).link)
    assert not can_linearise(replace(link, waveform=Scrambling(link.grid)))


def test_the_step_is_lengthened_by_the_share_of_the_noise_that_the_symbols_took_in():
    frames = simulator(pilots="superimposed").draw(2)
    link, truth = frames.link, Fit.of(frames.link, frames.paths)
    seen = replace(frames.observe(-60, 10), pilot_energy=1e-9)
    errors = 0.3 * random_frames(2, 1, 24, 12).to(frames.symbols)
    known = KnownFrames.of(link, seen, frames.symbols, SymbolErrors(errors, torch.zeros(2)))
    left = energy(seen.pilot[:, None] - respond(frames.channel, frames.symbols), 3)
    expected = (1 + energy(respond(frames.channel, errors), 3) / left).clamp_max(3)
    assert (expected > 1.1).all()  # so that there is something to compare
    stretched = known.stretched(echoes_through(link, truth, known.sent))
    torch.testing.assert_close(stretched.noise / known.noise, expected, rtol=1e-3, atol=0)


def test_longer_steps_bring_turbo_further_behind_unsure_symbols(monkeypatch):
    source = simulator("sampled", "superimposed", (32, 16), constellation=ot.QAM(16))
    frames = source.draw(16)
    seen, turbo = frames.observe(6, 16), Turbo(frames.link, rounds=3)
    lengthened = frames.nmse(turbo(seen))
    monkeypatch.setattr("otfs_torch.sensing.known._LONGEST_STRETCH", 1.0)
    assert 10 * (lengthened / frames.nmse(turbo(seen))).log10().mean() < -1


class Halving(Newton):
    def forward(self, seen):
        return super().forward(replace(seen, pilot_energy=4 * seen.pilot_energy))


def test_each_problem_keeps_the_coordinates_that_its_own_noise_leaves_visible():
    atoms = torch.tensor([8, 1, 1 / 8], dtype=torch.complex64).expand(1, 5, 1, 3)
    noise, values = torch.tensor([1e-3, 10.0, 0.3, 1e6, 0.4]), random_frames(5, 1, 3)
    kept = {}
    for problems, part in Groups(atoms, values, noise, (1, 1)).above_noise(1.0):
        axes = part.atoms.shape[-1]
        assert torch.equal(part.values, values[problems, :, :axes])
        kept |= dict.fromkeys(problems.tolist(), axes)
    assert kept == {0: 3, 1: 1, 2: 2, 3: 1, 4: 2}


def test_the_strong_detector_gets_only_the_frames_whose_symbols_are_unsure():
    frames, counts = simulator().draw(4), []
    detector = ot.detectors.EP(frames.link)
    detector.register_forward_hook(lambda _, inputs, out: counts.append(len(inputs[1].pilot)))
    Turbo(frames.link, detector=detector)(frames.observe(30, torch.tensor([22.0, 3, 22, 22])))
    assert max(counts) == 2  # the frame at 3 dB, and the first, which lies in a fade


def test_turbo_starts_from_the_forward_of_a_subclass():
    frames = simulator().draw(4)
    seen = frames.observe(30, -20)  # the symbols stay unknown, so the start is kept
    found = frames.nmse(Turbo(frames.link, Halving(frames.link))(seen))
    assert found.tolist() == pytest.approx([0.25] * 4, abs=0.02)


@pytest.mark.parametrize("kind", [Turbo, ot.estimators.DataAided, ot.receivers.Joint])
def test_a_large_batch_is_fitted_in_parts_of_a_bounded_size(kind, monkeypatch):
    frames = simulator(dtype=torch.complex128).draw(5)
    method, seen, sizes = kind(frames.link), frames.observe(10, 15), []
    whole = frames.nmse(method.receive(seen, None)[0].channel)
    made = KnownFrames.of

    def watched(link, seen, *symbols):
        sizes.append(len(seen.pilot))
        return made(link, seen, *symbols)

    monkeypatch.setattr(KnownFrames, "of", watched)
    monkeypatch.setattr("otfs_torch.estimators.aided._BINS_AT_ONCE", 2 * 24 * 12)
    in_parts = frames.nmse(method.receive(seen, None)[0].channel)
    assert max(sizes) == 2
    torch.testing.assert_close(in_parts, whole, rtol=1e-3, atol=0)


def principal_groups(members):
    """Three problems of two columns in 20 groups of atoms, whose 6 coordinates are orthogonal."""
    rows = random_frames(20 * members, 6)
    atoms = (rows @ principal_basis(rows[None], 0.0)[0]).view(1, 20, members, 6)
    noise = torch.tensor([0.01, 1.0, 30.0], dtype=torch.float64)
    return Groups(atoms, random_frames(3, 2, 6), noise, (2, members))


@pytest.mark.parametrize("members", [1, 2])
def test_even_variances_give_the_evidence_without_a_factor(members):
    groups, variance = principal_groups(members), torch.full((3, 20), 0.05, dtype=torch.float64)
    expected = groups.posterior(variance).evidence()
    torch.testing.assert_close(groups.even_evidence(variance[:, :1]), expected)


def test_each_problem_drops_the_weakest_groups_that_its_own_noise_hides():
    atoms = torch.eye(4, dtype=torch.complex64).view(1, 4, 1, 4)
    groups = Groups(atoms, random_frames(2, 1, 4), torch.tensor([1.0, 10.0]), (1, 1))
    variance = torch.tensor([0.3, 5.0, 0.1, 0.4]).expand(2, -1)
    few, index, is_kept = groups.without_weakest(variance, 0.5)
    assert [row[kept].tolist() for row, kept in zip(index, is_kept, strict=True)] == [[1, 3], [1]]
    assert energy(few.atoms, 2).tolist() == [[1, 1], [1, 0]]


def test_the_hasty_update_shrinks_an_unneeded_point_as_three_plain_ones_do():
    variance, strength = torch.tensor([1e-9, 1e-9, 1.0]), torch.tensor([0.5, 2.0, 0.5])
    ratios = hasty_fixed_point(variance, strength, torch.ones(3)) / variance
    assert ratios.tolist() == pytest.approx([0.125, 2, 0.5])


@pytest.mark.parametrize("antennas", [{}, TWO_BY_TWO])
@pytest.mark.parametrize("kind", [SBL, RGBL])
def test_the_hasty_fit_is_as_accurate_as_the_full_one(kind, antennas):
    frames = simulator("sampled", "block", (32, 16), **antennas).draw(32)
    seen, full = frames.observe(20, 20), kind(frames.link)
    assert full._hasty().iterations == 4
    assert 10 * (frames.nmse(full._hasty()(seen)) / frames.nmse(full(seen))).log10().mean() < 0.3


def test_a_lost_frame_keeps_the_full_estimate_and_not_the_hasty_start():
    frames = simulator().draw(4)
    seen, turbo = frames.observe(30, -20), Turbo(frames.link)
    torch.testing.assert_close(turbo(seen).paths.gain, turbo.estimator(seen).paths.gain)


def test_a_spread_too_wide_for_a_table_of_cubics_finds_the_same_paths(monkeypatch):
    frames = simulator(shape=(32, 16)).draw(8)
    seen, newton = frames.observe(20, 20), Newton(frames.link)
    with_table = frames.nmse(newton(seen))
    monkeypatch.setattr("otfs_torch.sensing.interpolation.series._LARGEST_CELLS", 0)
    monkeypatch.setattr("otfs_torch.sensing.interpolation.cells.Cells.local_model", None)
    assert decibels(frames.nmse(newton(seen))) == pytest.approx(decibels(with_table), abs=0.05)


@pytest.mark.parametrize("antennas", [{}, {"tx_antennas": 2, "rx_antennas": 3}])
def test_many_ofdm_frames_through_one_channel_equal_each_alone(antennas):
    frames = simulator("ofdm_prefix_5", "block", dtype=torch.complex128, **antennas).draw(2)
    sent = random_frames(9, 1, frames.link.tx_antennas, 24, 12)
    alone = torch.stack([respond(frames.channel, frame) for frame in sent])
    torch.testing.assert_close(respond(frames.channel, sent), alone)


def test_a_kept_inverse_serves_only_the_noise_and_prior_that_it_was_made_for():
    frames = simulator("ofdm_prefix_5", "scattered", dtype=torch.complex128).draw(2)
    lmmse, prior = ot.detectors.LMMSE(frames.link), 3.0 * (2.0 * frames.bits - 1)
    for snr_db, known in ((10, None), (20, None), (20, prior), (20, None), (20, None)):
        seen, fresh = frames.observe(20, snr_db), frames.link.waveform.channel(frames.paths)
        kept = lmmse(frames.channel, seen, known).logits
        torch.testing.assert_close(kept, lmmse(fresh, seen, known).logits)
