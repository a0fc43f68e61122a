import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal.windows import dpss
from textremo_phy_mod_otfs import OTFS

import otfs_torch as ot
from otfs_torch.core.transforms import dzt, idzt
from otfs_torch.waveforms import Ideal, Multicarrier, Sampled, Zak
from otfs_torch.waveforms.taps import TapWindow
from tests.helpers import ROOT, WAVEFORMS, WITH_OFDM, in_bins, random_frames, relative_error, vector
from tests.naive import links as naive

PATHS = [(0.8 - 0.3j, 0.4, 0.7), (0.2 + 0.5j, 1.7, -0.45)]
every_waveform = pytest.mark.parametrize("name", WAVEFORMS)


def matrix(waveform, paths=PATHS):
    return waveform.channel(in_bins(waveform.grid, *zip(*paths, strict=True))).matrix()


@pytest.mark.parametrize("name", sorted(WITH_OFDM.keys() - {"sampled_prolate"}))
def test_waveform_matches_its_reference_file(name):
    file = ROOT / f"tests/reference/{name}.npz"
    data = {name: torch.tensor(array) for name, array in np.load(file).items()}
    waveform = WITH_OFDM[file.stem](ot.Grid(*data["x"].shape, float(data["spacing"])))
    paths = ot.Paths(data["gain"], data["delay"], data["doppler"])
    assert (waveform(data["x"], paths) - data["y"]).abs().max() < 1e-9
    single = waveform(data["x"].to(torch.complex64), paths.to(torch.complex64))
    assert single.dtype == torch.complex64
    assert relative_error(single, data["y"]) < 1e-5


@pytest.mark.parametrize("name", WITH_OFDM)
@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(
    shape=st.tuples(st.integers(3, 9), st.integers(2, 7)),
    batch=st.lists(st.integers(1, 3), max_size=2),
    count=st.integers(1, 4),
    antennas=st.none() | st.tuples(st.integers(1, 3), st.integers(1, 3)),
)
def test_channels_are_linear_and_have_their_adjoint(name, shape, batch, count, antennas):
    waveform = WITH_OFDM[name](ot.Grid(*shape, 15e3))
    rx, tx = ([n] for n in antennas) if antennas else ([], [])
    places = torch.rand(2, *batch, count)
    paths = in_bins(
        waveform.grid,
        random_frames(*batch, *rx, *tx, count),
        2 * places[0],
        2 * places[1] - 1,
        ot.Paths.mimo if antennas else ot.Paths,
    )
    channel = waveform.channel(paths)
    if waveform.is_convolution:
        channel += waveform.tap_channel(random_frames(*rx, *tx, 3, 2), (-1, 0), bool(antennas))
    x, z = random_frames(*batch, *tx, *shape), random_frames(*tx, *shape)
    y = random_frames(*batch, *rx, *shape)
    assert relative_error(channel(2j * x + z), 2j * channel(x) + channel(z)) < 1e-12
    assert (
        relative_error((y.conj() * channel(x)).sum(), (channel.adjoint(y).conj() * x).sum()) < 1e-9
    )


@pytest.mark.parametrize("name", WITH_OFDM)
@pytest.mark.parametrize("shape", [(4, 4), (5, 3)])
def test_gradients_match_finite_differences(name, shape):
    waveform = WITH_OFDM[name](grid := ot.Grid(*shape, 15e3))

    def both_ways(x, gain, delay, doppler):
        paths = ot.Paths(gain, delay * grid.delay_resolution, doppler * grid.doppler_resolution)
        return waveform(x, paths), waveform.channel(paths).adjoint(x)

    places = torch.tensor([[1.0, 0.3], [0.6, -1.0]], dtype=torch.float64)
    inputs = random_frames(*shape), random_frames(2), *places
    assert torch.autograd.gradcheck(both_ways, [x.clone().requires_grad_() for x in inputs])


@every_waveform
@pytest.mark.parametrize(("start", "end"), [((8, 4), (11, 2)), ((14, 1), (1, 7))])
def test_impulse_lands_in_the_bin_of_its_path(name, start, end):
    waveform = WAVEFORMS[name](ot.Grid(16, 8, 15e3))
    x = torch.zeros(16, 8)
    x[start] = 1
    path = ot.Paths([1.0], [3 * waveform.grid.delay_resolution], [-2 * waveform.doppler_resolution])
    y = waveform(x, path)
    assert divmod(int(y.abs().argmax()), 8) == end


@every_waveform
def test_paths_that_share_a_doppler_give_the_same_channel_in_a_run(name):
    waveform = WAVEFORMS[name](grid := ot.Grid(8, 5, 15e3))
    paths = in_bins(grid, random_frames(2, 6), [0, 0.5, 1.2] * 2, [-0.7] * 3 + [0.2] * 3)
    in_runs = ot.Paths(paths.gain, paths.delay, paths.doppler, run=3)
    assert (
        relative_error(waveform.channel(in_runs).matrix(), waveform.channel(paths).matrix()) < 1e-12
    )


@pytest.mark.parametrize("shape", [(4, 4), (5, 3)])
def test_gaussian_link_matches_equations_17_and_22(shape):
    expected = naive.zak_matrix(naive.gaussian_taps(PATHS, np.prod(shape)), *shape, periods=3)
    assert relative_error(matrix(Zak(ot.Grid(*shape, 15e3), "gaussian")), expected) < 1e-9


@pytest.mark.parametrize("name", ["zak_gaussian", "sampled_prolate", "multicarrier"])
@pytest.mark.parametrize("shape", [(6, 4), (5, 3)])
def test_noise_has_the_covariance_of_one_unit_path(name, shape):
    waveform = WAVEFORMS[name](ot.Grid(*shape, 15e3))
    noise = waveform.noise_model
    columns = vector(dzt(noise.colour(torch.eye(noise.draws, dtype=torch.complex128)), shape[0]))
    covariance = columns.T @ columns.conj()
    assert relative_error(covariance, matrix(waveform, [(1, 0, 0)])) < 1e-9
    if name == "zak_gaussian":
        assert relative_error(covariance, naive.gaussian_noise_covariance(*shape)) < 1e-9
    x = random_frames(1, *shape)
    solved = vector(dzt(noise.solve(idzt(x)), shape[0]))[0]
    assert relative_error(covariance @ solved, vector(x)[0]) < 1e-9


@pytest.mark.parametrize(
    ("pulse", "taps"), [("sinc", naive.sinc_taps), ("gaussian", naive.gaussian_taps)]
)
def test_own_taps_are_equations_20_and_22(pulse, taps):
    waveform = Zak(grid := ot.Grid(8, 6, 15e3), pulse)
    paths = in_bins(grid, *zip(*PATHS, strict=True))
    expected = taps(PATHS, 48)(np.arange(-6, 6)[:, None], np.arange(-4, 5))
    found = waveform.own_taps(paths, TapWindow(range(-6, 6), range(-4, 5)))
    assert relative_error(found, expected) < 1e-12


def test_taps_act_by_the_twisted_convolution_of_equation_17():
    taps = random_frames(7, 5).numpy()
    expected = naive.zak_matrix(
        lambda k, m: taps[k + 3, m + 2] if abs(k) <= 3 and abs(m) <= 2 else 0, 5, 4, periods=2
    )
    found = Zak(ot.Grid(5, 4, 15e3)).tap_channel(torch.tensor(taps)).matrix()
    assert relative_error(found, expected) < 1e-12


@pytest.mark.parametrize("name", ["sampled", "ideal"])
def test_taps_read_around_any_bin_give_back_their_table(name):
    waveform, taps = WAVEFORMS[name](ot.Grid(7, 5, 15e3)), random_frames(7, 5)
    impulse = torch.zeros(7, 5)
    impulse[6, 1] = 1
    window = TapWindow(range(-3, 4), range(-2, 3))
    read = waveform.tap_model.read(waveform.tap_channel(taps)(impulse), (6, 1), window)
    assert relative_error(read, taps) < 1e-12


@pytest.mark.parametrize("paths", [PATHS, [(1, 2, 0), (1j, 0, 1)]])
def test_multicarrier_matches_equation_8(paths):
    found = matrix(Multicarrier(ot.Grid(5, 4, 30e3)), paths)
    assert relative_error(found, naive.multicarrier_matrix(paths, 5, 4)) < 1e-12


def test_sampled_matches_an_independent_package():
    x, gains = random_frames(16, 8), random_frames(3).numpy()
    delays, dopplers = np.array([0, 2, 5]), np.array([1.3, -0.6, 0.25])
    other = OTFS()
    other.setPulse2Recta()
    other.modulate(x.numpy().T)
    other.setChannel(gains, delays, dopplers)
    other.passChannel(0)
    waveform = Sampled(ot.Grid(16, 8, 15e3))
    found = waveform(x, in_bins(waveform.grid, gains, delays, dopplers))
    assert relative_error(found, other.demodulate().T) < 1e-12


@pytest.mark.parametrize("pulse", ["rectangular", "prolate"])
def test_mimo_operator_matches_equations_20_to_22(pulse):
    waveform = Sampled(grid := ot.Grid(6, 4, 15e3), pulse=pulse)
    gains, delays, dopplers = random_frames(3, 2, 3).numpy(), [0, 1, 4], [0.3, -1, 1.6]
    window = np.ones(6) if pulse == "rectangular" else dpss(6, 1) / np.mean(dpss(6, 1) ** 2) ** 0.5
    found = waveform.channel(in_bins(grid, gains, delays, dopplers, ot.Paths.mimo)).matrix()
    assert relative_error(found, naive.mimo_matrix(gains, delays, dopplers, window, 4)) < 1e-12


@pytest.mark.parametrize("doppler", [1.3, -1.0])
def test_closed_forms_are_equations_31_and_37(doppler):
    grid, path = ot.Grid(6, 5, 15e3), (0.6 - 0.2j, 2, doppler)
    p = 1e6 / (doppler * grid.doppler_resolution)
    paths = in_bins(grid, *([x] for x in path))
    ideal, sampled = Ideal(grid, 1e6), Sampled(grid, 1e6)
    taps = ideal.channel(paths, ideal.closed_form).matrix()[:, 0].reshape(5, 6).T
    assert relative_error(taps, naive.squint_ideal_taps(*path, p, 6, 5)) < 1e-9
    found = sampled.channel(paths, sampled.closed_form).matrix()
    assert relative_error(found, naive.squint_rectangular_matrix(*path, p, 6, 5)) < 1e-9
