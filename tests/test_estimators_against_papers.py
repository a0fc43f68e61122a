"""Each batched estimator against a one-frame transcription of its algorithm."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch import estimators as est
from tests.helpers import in_bins, random_frames, relative_error, simulator, vector
from tests.naive import estimators as naive
from tests.naive import links

M, N = 12, 10
CHANNEL = ot.fading.RandomPaths(1e-5, 1400.0, paths=3)  # 1.8 by ±0.93 bins
BINS = list(product(range(3), range(-1, 2)))
IMPULSE = np.zeros((M, N))
IMPULSE[M // 2, N // 2] = 1


def response_to(frame):
    samples = links.to_time(frame)
    return cache(lambda d, v: links.to_frame(links.sampled_time(samples, [(1, d, v)]), M))


def draw(waveform="sampled", pilots="exclusive", snr=15, count=3, **options):
    source = simulator(waveform, pilots, (M, N), CHANNEL, dtype=torch.complex128, **options)
    seen = source.draw(count).observe(snr, 20)
    unit = seen.pilot.numpy() / float(seen.pilot_energy[0]) ** 0.5
    return source.link, seen, unit, float(seen.noise_var[0] / seen.pilot_energy[0])


def assert_same_channel(link, estimate, each_frames_paths, tolerance=1e-3):
    x = random_frames(M, N)
    for found, paths in zip(estimate(x), each_frames_paths, strict=True):
        expected = link.waveform(x, in_bins(link.grid, *zip(*paths, strict=True)))
        assert relative_error(found, expected) < tolerance


def grid_points(oversampling):
    last = int(np.ceil(1.8 * oversampling)), int(np.ceil(1400 / 1500 * oversampling))
    steps = product(range(last[0] + 1), range(-last[1], last[1] + 1))
    return [(d / oversampling, v / oversampling) for d, v in steps]


def on_grid(solve, oversampling):
    """A one-frame estimator from `solve(Y, dictionary, noise)` on a grid."""

    def estimate(y, a, noise):
        points = grid_points(oversampling)
        dictionary = np.stack([a(*point).ravel() for point in points], 1)
        gains = solve(y.reshape(-1, 1), dictionary, noise)[:, 0]
        return [(h, *point) for h, point in zip(gains, points, strict=True)]

    return estimate


def omp(level):
    return lambda Y, A, noise: naive.rg_omp(Y, A, A.shape[1], level * noise, keep_last=False)


OMP_LEVEL = 1.5 + np.log(2.8 * (1 + 2800 / 1500))
CASES = {
    "model_dependent": (est.ModelDependent, lambda y, a, noise: naive.model_dependent(y, a, BINS)),
    "mmle": (est.MMLE, lambda y, a, noise: naive.mmle(y, a, BINS)),
    "tse": (est.TSE, lambda y, a, noise: naive.mmle(y, a, BINS, two_step=True)),
    "path_by_path": (est.PathByPath, lambda y, a, noise: naive.path_by_path(y, a, BINS, noise)),
    "omp": (est.OMP, on_grid(omp(OMP_LEVEL), 1)),
    "omp_fine": (lambda link: est.OMP(link, 3, 3), on_grid(omp(OMP_LEVEL), 3)),
    "wiener": (est.Wiener, on_grid(lambda Y, A, noise: naive.fixed_point_sbl(Y, A, noise, 0), 4)),
    "sbl": (
        lambda link: est.SBL(link, iterations=6, noise_scale=1),
        on_grid(lambda Y, A, noise: naive.fixed_point_sbl(Y, A, noise, 6), 4),
    ),
    "offgrid_sbl": (
        lambda link: est.OffGridSBL(link, iterations=10, max_paths=4),
        lambda y, a, noise: naive.offgrid_sbl(y, a, grid_points(2), noise, 0.25, 10, 4),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_path_estimator_agrees_with_its_transcription(name):
    build, transcription = CASES[name]
    link, seen, frames, noise = draw()
    a = response_to(IMPULSE)
    assert_same_channel(link, build(link)(seen), [transcription(y, a, noise) for y in frames])


def test_data_aided_is_path_by_path_with_the_detected_frame_as_its_pilot():
    link, seen, frames, noise = draw(pilots="embedded", snr=20, count=2)
    first = est.PathByPath(link)(seen)
    detected = link.map(ot.detectors.LMMSE(link)(first, seen).bits, torch.complex128).numpy()
    sent = IMPULSE + detected / float(seen.pilot_energy[0]) ** 0.5
    pairs = zip(frames, sent, strict=True)
    expected = [naive.path_by_path(y, response_to(x), BINS, noise) for y, x in pairs]
    assert_same_channel(link, est.DataAided(link)(seen), expected)


@pytest.mark.parametrize(
    ("pilots", "delays"), [("exclusive", range(-6, 6)), (ot.pilots.Embedded(4), range(-2, 3))]
)
def test_model_free_threshold_and_hybrid_build_the_papers_matrices(pilots, delays):
    link, seen, (y,), noise = draw("zak_gaussian", pilots, count=1)
    dopplers = range(-5, 5)
    free = naive.read_off(y, delays, dopplers)
    paths = est.ModelDependent(link)(seen).paths
    bins = (
        paths.delay[0] / link.grid.delay_resolution,
        paths.doppler[0] / link.grid.doppler_resolution,
    )
    found = [
        path for path in zip(*(x.numpy() for x in (paths.gain[0], *bins)), strict=True) if path[0]
    ]
    dependent = links.gaussian_taps(found, M * N)
    for estimator, taps in [
        (est.ModelFree(link), free),
        (
            est.Hybrid(link),
            lambda k, m: free(k, m) if k in delays and m in dopplers else dependent(k, m),
        ),
        (
            est.Threshold(link),
            lambda k, m: free(k, m) * ((k, m) in BINS and abs(free(k, m)) ** 2 >= 9 * noise),
        ),
        (
            est.Threshold(link, 1, "frame"),
            lambda k, m: free(k, m) * (abs(free(k, m)) ** 2 >= noise),
        ),
    ]:
        expected = links.zak_matrix(cache(taps), M, N, periods=1)
        assert relative_error(estimator(seen).matrix()[0], expected) < 1e-9


@pytest.mark.parametrize(
    ("build", "solve"),
    [
        (
            lambda link: est.RGOMP(link, keep_last=True),
            lambda Y, A, noise, level: naive.rg_omp(Y, A, 9, level * noise),
        ),
        (
            lambda link: est.RGBL(link, 1, 1, 50, "em", 1e-6, initial_variance=1, noise_scale=1),
            lambda Y, A, noise, level: naive.rg_bl(Y, A, 9, noise, 50, 1e-6),
        ),
        (
            lambda link: est.FOCUSS(link, 1, 1),
            lambda Y, A, noise, level: naive.focuss(Y, A, 9, noise, 20, 0.8, 1.5),
        ),
    ],
    ids=["rg_omp", "rg_bl", "focuss"],
)
def test_mimo_estimator_agrees_with_its_transcription(build, solve):
    link, seen, blocks, noise = draw(
        pilots="block", tx_antennas=2, rx_antennas=3, whole_bins="both"
    )
    to_frequency = np.kron(np.eye(8), links.dft(M))
    dictionary = np.stack(  # the paper's (29) and (32)
        [
            to_frequency
            @ links.delay_and_doppler(d, v, 8 * M, M * N)
            @ to_frequency.conj().T
            @ pilot
            for pilot in vector(link.pilot).numpy()
            for d, v in BINS
        ],
        1,
    )
    estimator, x = build(link), random_frames(2, M, N)
    for found, block in zip(estimator(seen)(x), blocks, strict=True):
        Y = vector(torch.tensor(block)).numpy().T
        gains = solve(Y, dictionary, noise, getattr(estimator, "_level", None)).T.reshape(3, 2, 9)
        paths = in_bins(link.grid, gains, *zip(*BINS, strict=True), ot.Paths.mimo)
        assert relative_error(found, link.waveform(x, paths)) < 1e-3
