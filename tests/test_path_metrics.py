"""Errors in delay and Doppler, and their bounds."""

from itertools import permutations

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.metrics.path_errors import matched
from tests.helpers import figures_of, simulator

METRICS = [ot.metrics.DelayRMSE(), ot.metrics.DopplerRMSE()]


def test_matching_is_the_best_of_all_assignments():
    frames = simulator(dtype=torch.complex128).draw(40)
    link, true = frames.link, torch.stack(frames.bins, -1)
    found = torch.cat([true, true[:, :1]], 1) + 0.5 * torch.randn(40, 4, 2)
    steps = link.grid.delay_resolution, link.grid.doppler_resolution
    paths = ot.Paths(torch.ones(40, 4), found[..., 0] * steps[0], found[..., 1] * steps[1])
    matches = matched(frames, paths, 0.7)
    for frame, squares in enumerate(torch.cdist(true, found).square().numpy()):
        pairs = (squares[range(3), order] for order in permutations(range(4), 3))
        missed, total = min(((x > 0.49).sum(), x[x <= 0.49].sum()) for x in pairs)
        assert (matches.is_found[frame].sum(), matches.unmatched[frame]) == (3 - missed, 1 + missed)
        assert float(matches.errors[:, frame].square().sum()) == pytest.approx(total)


@pytest.mark.parametrize(("M", "N"), [(16, 8), (13, 7)])
@pytest.mark.slow
def test_one_targets_bounds_are_the_closed_forms_and_newton_reaches_them(M, N):
    spacing, rho, channel = 15e3, 10.0, ot.fading.Targets(5000, 40, 1e10, targets=1)
    waveform = ot.waveforms.Ideal(ot.Grid(M, N, spacing))
    link = ot.Link(waveform, ot.pilots.Block(N), channel.max_delay, channel.max_doppler)
    rows = [ot.benchmark.CRLB(link), ot.estimators.Newton(link)]
    bound, newton = ot.benchmark.sweep(
        ot.Simulator(link, channel), rows, pilot_snr_db=10, frames=600, metrics=METRICS
    ).itertuples()
    delay = (6 / ((2 * np.pi * spacing) ** 2 * rho * M * N * (M**2 - 1))) ** 0.5
    doppler = (6 * spacing**2 / ((2 * np.pi) ** 2 * rho * M * N * (N**2 - 1))) ** 0.5
    for row, within in ((bound, 1e-4), (newton, 0.1)):
        assert (row.delay_rmse_s, row.doppler_rmse_hz) == pytest.approx(
            (delay, doppler), rel=within
        )
    assert newton.found == 1
    assert bound.range_rmse_m == pytest.approx(delay * 299792458 / 2, rel=1e-4)
    assert bound.speed_rmse_mps == pytest.approx(doppler * 299792458 / 2e10, rel=1e-4)


def test_dropping_the_hard_paths_does_not_win():
    class Strongest(ot.estimators.Newton):
        def fit_paths(self, measurement):
            return super().fit_paths(measurement).strongest(1)

    source = simulator(channel=ot.fading.RandomPaths(2e-5, 3000.0, paths=3))
    rows = [x(source.link) for x in (Strongest, ot.estimators.Newton, ot.estimators.ModelFree)]
    one, every, taps = ot.benchmark.sweep(
        source, rows, pilot_snr_db=20, frames=48, metrics=METRICS
    ).itertuples()
    assert one.delay_rmse_s < every.delay_rmse_s
    assert (one.delay_rmse_s_rank, every.delay_rmse_s_rank) == (2, 1)
    assert one.found == pytest.approx(1 / 3, abs=0.02)
    assert np.isnan(taps.found)


@pytest.mark.slow
def test_the_radar_has_a_threshold(command):
    command("evaluate", "+exp=radar estimators=[newton] pilot_snr_db=[-26,-10] frames=16 out=o")
    low, high = figures_of("o").itertuples()
    assert low.found < 0.3
    assert (high.found, high.false_paths < 0.3) == (1, True)
    assert high.range_rmse_m < 1.5
