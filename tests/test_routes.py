"""Each fast route gives what the general one gives."""

from dataclasses import replace
from unittest.mock import patch

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_torch as ot
from otfs_torch.detectors import tf_lmmse
from otfs_torch.detectors.detection import Problem
from otfs_torch.linalg.operators import FilterBank
from otfs_torch.linalg.routes import DelayLine, FactoredBank, as_band_matrix
from otfs_torch.sensing.dictionary import Dictionary
from otfs_torch.sensing.direct import Sounding
from otfs_torch.sensing.known import measure_with_data
from otfs_torch.sensing.measure import measure
from otfs_torch.waveforms.path_structure import on_few_dopplers
from tests.helpers import (
    RIVALS,
    WAVEFORMS,
    WITH_OFDM,
    in_bins,
    random_frames,
    relative_error,
    simulator,
)

examples = settings(derandomize=True, deadline=None, max_examples=20, database=None)
shapes = st.tuples(st.integers(4, 11), st.integers(2, 7))
batches = st.lists(st.integers(1, 3), max_size=2)


def assert_same_as_general_route(waveform, paths, x):
    """A gradient in the delays rules out every route that depends on their values."""
    general = waveform.channel(replace(paths, delay=paths.delay.clone().requires_grad_()))
    fast = waveform.channel(paths)
    assert relative_error(fast(x), general(x).detach()) < 1e-12
    y = torch.randn_like(fast(x))
    assert relative_error(fast.adjoint(y), general.adjoint(y).detach()) < 1e-12
    return repr(fast.operator(x.dtype))


@examples
@given(shape=shapes, batch=batches, antennas=st.tuples(st.integers(1, 3), st.integers(1, 2)))
def test_whole_delays_by_a_delay_line(shape, batch, antennas):
    grid = ot.Grid(*shape, 15e3)
    delay, doppler = torch.randint(-2, shape[0], (*batch, 3)), torch.randn(*batch, 3)
    paths = in_bins(grid, random_frames(*batch, *antennas, 3), delay, doppler, ot.Paths.mimo)
    x = random_frames(antennas[1], *shape)
    assert DelayLine.__name__ in assert_same_as_general_route(ot.waveforms.Sampled(grid), paths, x)


@examples
@given(shape=shapes, batch=batches, first=st.sampled_from([0.0, 1.0, 0.5, 1e-9]))
def test_rays_that_share_a_delay_by_taps(shape, batch, first):
    grid = ot.Grid(*shape, 15e3)
    taps = torch.cat([torch.full((*batch, 1), first), 3 * torch.rand(*batch, 2)], -1)
    delay = taps.double().repeat_interleave(torch.tensor([1, 8, 5]), -1)
    paths = in_bins(grid, random_frames(*batch, 14), delay, torch.randn(*batch, 14))
    route = assert_same_as_general_route(ot.waveforms.Zak(grid), paths, random_frames(*shape))
    assert DelayLine.__name__ in route


@examples
@given(shape=shapes, batch=batches, shared=st.booleans(), rolloff=st.sampled_from([0, 0.5, 1]))
def test_a_large_batch_by_factored_ramps(shape, batch, shared, rolloff):
    grid = ot.Grid(*shape, 15e3)
    delay, doppler = 3 * torch.rand(*batch, 3), torch.randn(*[] if shared else batch, 3)
    paths, x = in_bins(grid, random_frames(*batch, 3), delay, doppler), random_frames(*shape)
    waveform = ot.waveforms.DZT(grid, rolloff)
    with patch("otfs_torch.waveforms.path_structure._LARGE_BATCH", 0):
        assert FactoredBank.__name__ in assert_same_as_general_route(waveform, paths, x)
        factored = waveform.channel(paths).operator(x.dtype)
    samples = x.reshape(1, -1)
    assert relative_error(factored.whole().apply(samples), factored.apply(samples)) < 1e-12


@pytest.mark.parametrize("name", ["zak_sinc", "sampled", "dzt_rolloff_0.5", "sampled_prolate"])
@examples
@given(low=st.floats(-4, 2), width=st.floats(0, 6), rows=st.integers(20, 33))
def test_many_dopplers_by_one_band(name, low, width, rows):
    grid = ot.Grid(rows, 13, 15e3)
    doppler = low + width * torch.rand(2, 9)
    paths = in_bins(grid, random_frames(2, 2, 2, 9), 3 * torch.rand(2, 9), doppler, ot.Paths.mimo)
    general = WAVEFORMS[name](grid).channel(paths).operator(torch.complex64)
    fast, x = as_band_matrix(general), torch.randn(2, 2, grid.size, dtype=torch.complex64)
    assert FilterBank.__name__ not in repr(fast)
    assert relative_error(fast.apply(x), general.apply(x)) < 10 ** (-66 / 20)
    assert relative_error(fast.transpose(x), general.transpose(x)) < 10 ** (-66 / 20)


@examples
@given(shape=shapes, data=st.data())
def test_the_rows_of_a_points_echo(shape, data):
    waveform = ot.waveforms.Zak(ot.Grid(*shape, 15e3))
    point = tuple(data.draw(st.integers(0, size - 1)) for size in shape)
    sent = torch.zeros(1, 1, *shape, dtype=torch.complex128)
    sent[0, 0, *point] = 1
    bins = torch.randperm(waveform.grid.size)[:7]
    general = Sounding(waveform, sent, bins, torch.rand(7))
    places = 3 * torch.rand(2, 3, 1).double(), torch.randn(2, 1, 2).double(), waveform.grid
    assert (
        relative_error(replace(general, point=point).echoes(*places), general.echoes(*places))
        < 1e-12
    )


@pytest.mark.parametrize("name", ["zak_sinc", "multicarrier", "ideal"])
def test_cubic_cells_hold_the_atoms_and_their_slopes(name):
    source = simulator(name)
    dictionary = measure(source.link, source.draw(1).observe(10, 10)).dictionary
    places = 1.6 * torch.rand(2, 20).double(), 2 * torch.rand(2, 20).double() - 1
    fast, general = dictionary.local_model(*places), Dictionary.local_model(dictionary, *places)

    def without_phase(terms):
        atom = terms[:, :1]
        along = (atom.conj() * terms).sum(-1, True) / atom.abs().square().sum(-1, True)
        turn = (general[:, :1].conj() * atom).sum(-1, True).sgn()
        return atom / turn, (terms - along * atom)[:, 1:] / turn

    (atoms, slopes), (exact_atoms, exact_slopes) = map(without_phase, (fast, general))
    assert relative_error(atoms, exact_atoms) < 2e-4
    assert relative_error(slopes, exact_slopes) < 2e-2


@pytest.mark.parametrize(
    ("name", "pilots", "antennas"),
    [("zak_sinc", "exclusive", 1), ("multicarrier", "embedded", 1), ("sampled", "block", 2)],
)
def test_skeleton_echoes_stand_for_every_atom(name, pilots, antennas, monkeypatch):
    source = simulator(name, pilots, (32, 16), tx_antennas=antennas, rx_antennas=antennas)
    frames = source.draw(2)
    given = source.link, frames.observe(10, 20), frames.symbols
    fast = measure_with_data(*given)
    monkeypatch.setattr("otfs_torch.sensing.known.compressed", lambda link, *same: same[:2])
    general = measure_with_data(*given)
    assert fast.values.shape[-1] < general.values.shape[-1] / 2

    def products(measurement):
        atoms = measurement.dictionary.atoms(*frames.bins).flatten(1, 2)
        return atoms.conj() @ torch.cat([atoms, measurement.values], 1).mT

    assert relative_error(products(fast), products(general)) < 1e-3


def rays(grid, batch=(2,), antennas=(), dtype=torch.complex128):
    delay = torch.tensor([0.0, 0.4, 2.7]).repeat_interleave(torch.tensor([1, 60, 40]))
    gain, doppler = random_frames(*batch, *antennas, 101), 3 * torch.rand(*batch, 101) - 1
    make = ot.Paths.mimo if antennas else ot.Paths
    return in_bins(grid, gain, delay, doppler, make).to(dtype)


@pytest.mark.parametrize("name", [x for x in WITH_OFDM | RIVALS if "zak" not in x and x != "oddm"])
@pytest.mark.parametrize(("shape", "antennas"), [((13, 7), ()), ((8, 4), (2, 3))])
def test_many_rays_by_a_few_dopplers(name, shape, antennas):
    grid = ot.Grid(*shape, 15e3)
    waveform, paths = (WITH_OFDM | RIVALS)[name](grid), rays(grid, antennas=antennas)
    assert on_few_dopplers(waveform.in_bins(paths, torch.complex128), 0.5, 0.6)
    assert_same_as_general_route(waveform, paths, random_frames(*antennas[1:], *shape))


@pytest.mark.parametrize("name", ["oddm", "sampled", "ofdm_prefix_5"])
def test_in_single_precision_that_route_is_good_to_its_rounding(name):
    grid = ot.Grid(32, 16, 15e3)
    waveform, paths, x = (WITH_OFDM | RIVALS)[name](grid), rays(grid), random_frames(32, 16)
    exact = waveform(x, replace(paths, delay=paths.delay.clone().requires_grad_())).detach()
    assert waveform.time_span(waveform.in_bins(paths, torch.complex64))
    assert relative_error(waveform(x.cfloat(), paths.to(torch.complex64)), exact) < 3e-6


@pytest.mark.parametrize("antennas", [{}, {"tx_antennas": 2, "rx_antennas": 3}])
@pytest.mark.parametrize("name", ["Interpolation", "Fusion", "Newton"])
def test_one_tap_a_subcarrier_is_the_diagonal_of_the_dense_blocks(name, antennas):
    frames = simulator(
        "ofdm_prefix_5", "scattered", (16, 6), dtype=torch.complex128, **antennas
    ).draw(2)
    link, seen = frames.link, frames.observe(20, 20)
    estimate = getattr(ot.estimators, name)(link)(seen)
    problem = Problem(link, link.layout, estimate, seen.pilot, seen.noise_var)
    with patch.object(tf_lmmse, "matrices", None):
        taps, left_out = tf_lmmse.one_tap(problem)
    expected, total = tf_lmmse._of_blocks(problem)
    torch.testing.assert_close(taps, expected)
    torch.testing.assert_close(left_out + expected.abs().square().flatten(1).sum(1), total)


@pytest.mark.parametrize(
    ("rate", "bits", "snr_db"), [(0.5, 600, 1.6), (0.2, 301, -3.0), (0.9, 5001, 6.4)]
)
def test_the_layered_decoder_loses_no_more_words_than_sionnas(rate, bits, snr_db):
    flooding, layered = (
        ot.coding.LDPC(rate, schedule=x).coder(bits) for x in ("flooding", "layered")
    )
    message = torch.randint(2, (150, flooding.message_bits), dtype=torch.uint8)
    noise_var, sent = 10 ** (-snr_db / 10), 2.0 * flooding.encode(message) - 1
    logits = 2 * (sent + noise_var**0.5 * torch.randn_like(sent)) / noise_var
    theirs, ours = ((x.decode(logits).message != message).any(1) for x in (flooding, layered))
    assert 0 < ours.sum() <= theirs.sum() < 120
    assert torch.equal(layered.decode(logits[3:4]).message, layered.decode(logits).message[3:4])
