"""What holds for every estimator, on every link."""

import itertools
import math
from dataclasses import replace
from functools import cache

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import otfs_torch as ot
from tests.helpers import (
    DETECTORS,
    MATCHED_FILTERS,
    OTFS_ESTIMATORS,
    PILOTS,
    WAVEFORMS,
    decibels,
    in_bins,
    random_frames,
    relative_error,
    simulator,
)

shared_simulator = cache(simulator)
every_estimator = pytest.mark.parametrize("name", OTFS_ESTIMATORS)
NEEDS_POINT_PILOT = {"ModelFree", "Threshold", "Hybrid", "LearnedHybrid", "ModelDependent"}
WITH_ANTENNAS = {"ModelFree", "Threshold", "OMP", "RGOMP", "SBL", "RGBL", "FOCUSS", "Wiener"}
WITH_ANTENNAS |= {
    "BEM",
    "Newton",
    "UnrolledSBL",
    "Fusion",
    "UnrolledNewton",
    "Turbo",
    "Tracker",
    "Transformer",
}
WITH_ANTENNAS |= MATCHED_FILTERS
# These stay on whole or half bins, or take one path at a time, so fractional paths limit them.
COARSE = (
    NEEDS_POINT_PILOT | {"BEM", "OMP", "RGOMP", "MMLE", "TSE", "UnrolledMMLE"} | MATCHED_FILTERS
)


def build(name, link):
    # A margin would reach beyond the guard, into the data or the next antenna's pilot.
    options = {"Turbo": {"rounds": 1}} | {x: {"margin": 0} for x in MATCHED_FILTERS}
    # What whole delays miss of fractional paths acts as noise, far above that of these frames.
    options["BEM"] = {"ridge": 64.0}
    return getattr(ot.estimators, name)(link, **options.get(name, {}))


LINKS = [(waveform, pilots, 1) for waveform in WAVEFORMS for pilots in PILOTS]
LINKS += [(waveform, pilots, 2) for waveform, pilots in zip(WAVEFORMS, itertools.cycle(PILOTS))]


@pytest.mark.parametrize(("waveform", "pilots", "antennas"), LINKS)
def test_every_estimator_runs_on_every_link_or_says_why_not(waveform, pilots, antennas):
    source = simulator(waveform, pilots, tx_antennas=antennas, rx_antennas=antennas)
    frames = source.draw(3)
    seen = frames.observe(25, 20)
    for name in OTFS_ESTIMATORS:
        applies = (
            (antennas == 1 or name in WITH_ANTENNAS)
            and (pilots != "block" or name not in NEEDS_POINT_PILOT)
            and ("prolate" not in waveform or name not in NEEDS_POINT_PILOT - {"ModelDependent"})
        )
        if not applies:
            with pytest.raises(ot.NotApplicableError, match=r"[Uu]se \w"):
                build(name, source.link)
            continue
        with torch.no_grad():
            nmse = decibels(frames.nmse(build(name, source.link)(seen)))
        if name in MATCHED_FILTERS and not source.link.layout.points:
            assert math.isfinite(nmse), name
        else:
            assert nmse < (-4 if name in COARSE else -12), name


@every_estimator
@pytest.mark.parametrize("pilots", ["exclusive", "embedded"])
@pytest.mark.slow
def test_a_frames_estimate_does_not_depend_on_its_batch(name, pilots):
    source = shared_simulator("zak_sinc", pilots, dtype=torch.complex128)
    frames, estimator, x = source.draw(6), build(name, source.link), random_frames(24, 12)
    seen = frames.observe(torch.linspace(0, 30, 6), 20)
    pilot, data, noise, energy = (
        values.unflatten(0, (2, 3))
        for values in (seen.pilot, seen.data, seen.noise_var, seen.pilot_energy)
    )
    together = estimator(ot.Observation(pilot, data, noise_var=noise, pilot_energy=energy))(x)
    assert together.dtype == torch.complex128
    for at in ((0, 1), (1, 2)):
        levels = {"noise_var": float(noise[at]), "pilot_energy": float(energy[at])}
        alone = estimator(ot.Observation(pilot[at], data[at], **levels))(x)
        assert relative_error(together[at].detach(), alone.detach()) < 1e-5


def hard_observations(source):
    frames, grid = source.draw(2), source.link.grid
    for snr in (-30, 100):
        yield frames.observe(snr, snr)
    clean = frames.observe(300, 300)
    yield replace(clean, noise_var=0.0)
    zero = torch.zeros_like(clean.pilot)
    yield ot.Observation(zero, zero, noise_var=0.0, pilot_energy=1.0)
    yield ot.Observation(zero, zero, noise_var=0.1, pilot_energy=1.0)
    coincident = in_bins(grid, [1, 0.5j], [1, 1], [0, 0])
    yield replace(frames, gain=frames.gain[..., :2], delay=coincident.delay.expand(2, 2),
                  doppler=coincident.doppler.expand(2, 2)).observe(60, 60)  # fmt: skip


@every_estimator
@pytest.mark.parametrize("pilots", ["exclusive", "embedded"])
@pytest.mark.slow
def test_estimates_and_their_gradients_stay_finite(name, pilots):
    source = shared_simulator("zak_sinc", pilots, (16, 8))
    estimator, x = build(name, source.link), torch.ones(16, 8)
    for seen in hard_observations(source):
        pilot = seen.pilot.clone().requires_grad_()
        echo = estimator(
            replace(seen, pilot=pilot, data=pilot if pilots == "embedded" else seen.data)
        )(x)
        assert echo.isfinite().all()
        inputs = [pilot, *estimator.parameters()]
        gradients = torch.autograd.grad(torch.view_as_real(echo).square().sum(), inputs)
        assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize("waveform", ["zak_gaussian", "ideal"])
def test_detections_and_their_gradients_stay_finite(waveform, kind):
    source = simulator(waveform, "embedded", (20, 14))
    for seen in hard_observations(source):
        data = seen.data.clone().requires_grad_()
        seen = replace(seen, pilot=data, data=data)
        found = kind(source.link)(ot.estimators.Wiener(source.link)(seen), seen)
        assert found.symbols.isfinite().all()
        assert found.variance.isfinite().all()
        assert torch.autograd.grad(found.logits.tanh().sum(), data)[0].isfinite().all()


@every_estimator
@pytest.mark.parametrize("pilots", ["exclusive", "embedded"])
@pytest.mark.slow
def test_nmse_does_not_climb_again_as_the_pilot_snr_rises(name, pilots):
    source = shared_simulator("zak_sinc", pilots)
    frames, estimator = source.draw(8), build(name, source.link)
    with torch.no_grad():
        curve = [
            decibels(frames.nmse(estimator(frames.observe(snr, 20)))) for snr in range(0, 101, 20)
        ]
    assert all(nmse < min(curve[: index + 1]) + 1.5 for index, nmse in enumerate(curve)), curve


@every_estimator
@pytest.mark.parametrize("speed", [0, 5])
def test_estimators_stay_sound_at_walking_speed(name, speed):
    source = simulator(
        "zak_sinc", shape=(32, 12), channel=ot.fading.DelayProfile("ped_b", speed_kmh=speed)
    )
    frames = source.draw(8)
    with torch.no_grad():
        nmse = decibels(frames.nmse(build(name, source.link)(frames.observe(25, 20))))
    assert nmse < (-8 if name in COARSE else -27)


def on_meta(seen):
    pilot, data = (x.to("meta") for x in (seen.pilot, seen.data))
    return ot.Observation(pilot, data, noise_var=0.1, pilot_energy=seen.pilot_energy.to("meta"))


@every_estimator
@pytest.mark.slow
def test_estimators_keep_to_their_inputs_device(name):
    source = shared_simulator("zak_sinc", "embedded", (16, 8))
    limits = {"max_paths": 2, "iterations": 2, "rounds": 2}
    estimator = build(name, source.link).to("meta")
    for part in estimator.modules():  # without values no loop can end early
        for option in limits.keys() & vars(part).keys():
            setattr(part, option, limits[option])
    seen = on_meta(source.draw(2).observe(10, 10))
    assert estimator(seen)(seen.pilot).is_meta


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_waveforms_and_detectors_keep_to_their_inputs_device(waveform):
    source = simulator(waveform, "embedded", (20, 14))
    frames, link = source.draw(2), source.link
    seen, channel = on_meta(frames.observe(10, 10)), frames.to("meta").channel
    detectors = ot.detectors
    assert channel.adjoint(channel(seen.pilot)).is_meta
    for detector in (
        detectors.LMMSE(link, iterations=1),
        detectors.TFLMMSE(link),
        detectors.MessagePassing(link, iterations=1),
    ):
        found = detector(channel, seen)
        assert found.bits.is_meta
        assert found.variance.is_meta


@pytest.mark.parametrize(
    "name", ["MMLE", "TSE", "OMP", "SBL", "Newton", "ModelDependent", "OffGridSBL"]
)
def test_data_aided_wraps_any_path_based_estimator(name):
    source = shared_simulator("dzt_rolloff_0.5", "embedded")
    frames, inner = source.draw(4), build(name, source.link)
    seen = frames.observe(-3, 25)
    with torch.no_grad():
        aided = ot.estimators.DataAided(source.link, inner, rounds=2)(seen)
        gain = decibels(frames.nmse(inner(seen))) - decibels(frames.nmse(aided))
    assert gain > (0.05 if name in ("OMP", "ModelDependent") else 1)  # their grids limit these two


def test_newton_inside_data_aided_works_with_antennas_and_a_pilot_block():
    source = simulator("sampled", "block", tx_antennas=2, rx_antennas=3)
    frames, newton = source.draw(4), ot.estimators.Newton(source.link)
    seen = frames.observe(5, 20)
    aided = ot.estimators.DataAided(source.link, newton)(seen)
    assert decibels(frames.nmse(aided)) < decibels(frames.nmse(newton(seen))) - 10


def test_the_two_step_estimator_does_less_arithmetic_than_mmle():
    source = simulator("multicarrier", shape=(32, 16))
    seen, counts = source.draw(4).observe(20, 20), []
    for kind in (ot.estimators.TSE, ot.estimators.MMLE):
        estimator = kind(source.link, tolerance=0)
        estimator(seen)
        with FlopCounterMode(display=False) as counter:
            estimator(seen)
        counts.append(counter.get_total_flops())
    assert counts[0] < 0.7 * counts[1]
