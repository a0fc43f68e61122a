"""The six impairments against closed forms, and what a receiver takes the noise for."""

import numpy as np
import pytest
import scipy.signal
import scipy.special
import torch

import otfs_torch as ot
from otfs_torch.impairments import (
    ADC,
    Amplifier,
    FrequencyOffset,
    IQImbalance,
    PhaseNoise,
    Sampling,
    TimingOffset,
)
from otfs_torch.link.samples import from_samples, to_samples
from tests.helpers import (
    SMALL,
    assert_same_figures,
    decibels,
    figures_of,
    random_frames,
    relative_error,
    simulator,
)

LINEAR = [FrequencyOffset(300), TimingOffset(1e-6), PhaseNoise(50)]
ALL = [Amplifier(9), *LINEAR, IQImbalance(0.5, 3), ADC(8)]
CHANNEL = ot.fading.RandomPaths(3e-6, 900.0, paths=3)
pytestmark = pytest.mark.filterwarnings("ignore:Paths of")


def drawn(impairments, waveform="sampled", pilots="exclusive", count=3, start=0, **options):
    link = simulator(waveform, pilots, (23, 9), **options).link
    source = ot.Simulator(link, CHANNEL, dtype=torch.complex128, impairments=impairments)
    return source.draw(count, start)


def phases(impairment, frames, count, rate):
    sampling = Sampling(torch.arange(count).double() / rate, rate, torch.arange(frames), "test")
    turned = impairment.impair(torch.ones(frames, 1, count, dtype=torch.complex128), sampling)
    return np.unwrap(turned[:, 0].angle().numpy())


def test_wiener_phase_noise_has_a_lorentzian_of_its_linewidth():
    tone = np.exp(1j * phases(PhaseNoise(5e3), 100, 8192, 1e6))
    f, density = scipy.signal.welch(tone, 1e6, nperseg=4096, detrend=False, return_onesided=False)
    near = abs(f) < 5e4
    lorentzian = 2.5e3 / np.pi / (2.5e3**2 + f[near] ** 2)
    assert abs(10 * np.log10(density.mean(0)[near] / lorentzian)).max() < 1.2


@pytest.mark.parametrize(("carrier", "rise"), [(29.55e9, 0), (2.955e9, -20)])
def test_tr_38803s_phase_noise_has_its_published_levels(carrier, rise):
    for hertz, level in ((1e3, -66.7), (1e4, -87.4), (1e5, -96.9), (1e6, -99.4)):
        phase = phases(PhaseNoise(carrier=carrier), 100, 4096, 8 * hertz)
        f, density = scipy.signal.welch(phase, 8 * hertz, "blackmanharris", 1024, detrend="linear")
        found = density[:, abs(f / hertz - 1) < 0.03].mean() / 2
        assert 10 * np.log10(found) == pytest.approx(level + rise, abs=0.4)


@pytest.mark.parametrize("oversampling", [1, 4])
@pytest.mark.parametrize("backoff_db", [0, 4])
def test_a_clipping_amplifier_has_bussgangs_gain(backoff_db, oversampling):
    x, limit = 3 * random_frames(1, 200_001), 10 ** (backoff_db / 20)
    y = Amplifier(backoff_db, smoothness=200, oversampling=oversampling)(x)
    expected = 1 - np.exp(-(limit**2)) + np.pi**0.5 / 2 * limit * scipy.special.erfc(limit)
    assert complex((y * x.conj()).sum() / x.abs().square().sum()) == pytest.approx(
        expected, abs=3e-3
    )


def test_each_bit_of_a_converter_gains_6_db():
    x = random_frames(1, 200_000)
    for bits in (5, 6, 9):
        error = decibels((ADC(bits, backoff_db=16)(x) - x).abs().square())
        assert -error == pytest.approx(6.02 * bits + 4.77 - 16, abs=0.1)
    assert len(ADC(3)(x).real.unique()) == 8


@pytest.mark.parametrize(("gain_db", "phase_deg"), [(1, 0), (0, 5), (-0.5, 3)])
def test_iq_imbalance_has_its_image_rejection_ratio(gain_db, phase_deg):
    tone = torch.exp(2j * torch.pi * 5 * torch.arange(64).double() / 64)
    spectrum = torch.fft.fft(IQImbalance(gain_db, phase_deg)(tone[None])[0]).abs().square()
    g, cosine = 10 ** (gain_db / 20), np.cos(np.radians(phase_deg))
    expected = (1 + g * g + 2 * g * cosine) / (1 + g * g - 2 * g * cosine)
    assert float(spectrum[5] / spectrum[-5]) == pytest.approx(expected)


@pytest.mark.parametrize(("waveform", "lead"), [("sampled", 0), ("ofdm_prefix_5", 5), ("afdm", 0)])
def test_shifted_dopplers_are_a_rotation_of_the_samples(waveform, lead):
    clean, moved = (drawn(own, waveform) for own in ([], [FrequencyOffset(300)]))
    hertz, link = (moved.paths.doppler - clean.doppler)[:, :1, None], clean.link
    assert 0 < hertz.abs().min() <= hertz.abs().max() < 300
    samples = to_samples(link.waveform, clean.observe(300, 300).data[:, None], 0)
    times = (torch.arange(samples.shape[-1]) - lead).double() * link.grid.delay_resolution
    expected = from_samples(link.waveform, samples * torch.exp(2j * torch.pi * hertz * times))
    assert relative_error(moved.observe(300, 300).data, expected[:, 0]) < 1e-9


def test_a_timing_offset_delays_the_samples():
    link, still = simulator().link, ot.fading.RandomPaths(3e-6, 0.0)
    clean, late = (
        ot.Simulator(link, still, dtype=torch.complex128, impairments=own).draw(3)
        for own in ([], [TimingOffset(1e-6)])
    )
    seconds = (late.paths.delay - clean.delay)[:, :1]
    assert 0 < seconds.min() <= seconds.max() < 1e-6
    spectra = [torch.fft.fft(ot.transforms.idzt(x.observe(300, 300).data)) for x in (clean, late)]
    hertz = torch.fft.fftfreq(288, link.grid.delay_resolution, dtype=torch.float64)
    assert (
        relative_error(spectra[1], spectra[0] * torch.exp(-2j * torch.pi * hertz * seconds)) < 1e-9
    )


@pytest.mark.parametrize("pilots", ["exclusive", "block", "superimposed"])
@pytest.mark.parametrize(
    "waveform", ["zak_sinc", "sampled_prolate", "dzt_rolloff_0.5", "ofdm_prefix_5", "afdm"]
)
def test_the_linear_ones_are_part_of_the_true_channel(waveform, pilots):
    frames = drawn(LINEAR, waveform, pilots, tx_antennas=2, rx_antennas=3)
    seen, sent = frames.observe(300, 300), frames.symbols
    if pilots != "block":  # the pilot shares the data's phases
        pilot = frames.link.pilot * seen.pilot_energy.sqrt()[:, None, None, None]
        sent = sent + pilot * (pilots == "superimposed")
        assert (
            relative_error(seen.pilot, frames.channel(pilot if pilots == "exclusive" else sent))
            < 1e-9
        )
    assert relative_error(seen.data, frames.channel(sent)) < 1e-9
    assert frames.nmse(frames.link.waveform.channel(frames.paths)).min() > 1e-4


def test_a_frame_keeps_its_impairments_and_all_its_other_draws():
    whole, last, clean = drawn(ALL), drawn(ALL, count=1, start=2), drawn([])
    assert relative_error(last.observe(10, 15).data[0], whole.observe(10, 15).data[2]) < 1e-9
    assert all(torch.equal(x, getattr(whole, name)) for name, x in clean.tensors().items())


@pytest.mark.parametrize("impairment", [Amplifier(3), Amplifier(3, 3, 1), IQImbalance(1, 5)])
def test_gradients_are_exact(impairment):
    assert torch.autograd.gradcheck(impairment, random_frames(2, 7).requires_grad_())


def test_gradients_pass_the_converter_and_a_silent_sample():
    x = torch.cat([random_frames(1, 9), torch.zeros(1, 1)], -1).requires_grad_()
    assert torch.autograd.grad(ADC(2)(x).real.sum(), x)[0].eq(1).all()
    assert torch.autograd.grad(Amplifier(3, 2, 1)(x).real.sum(), x)[0][0, -1] == pytest.approx(1)


@pytest.mark.parametrize("impairment", ALL)
def test_a_waveform_without_samples_refuses_by_name(impairment):
    with pytest.raises(ot.NotApplicableError, match=f"{type(impairment).__name__}.*ODDM"):
        drawn([impairment], "oddm")


def test_an_amplifier_ruins_a_point_and_spares_a_chirp():
    found, channel = [], ot.fading.DelayProfile("veh_a", 815)
    for pilots in (ot.pilots.Exclusive(), ot.pilots.Chirp()):
        link = ot.Link(ot.waveforms.Sampled(ot.Grid(32, 12, 30e3)), pilots, 2.51e-6, 815)
        frames = ot.Simulator(link, channel, impairments=[Amplifier(6, oversampling=1)]).draw(256)
        found.append(decibels(frames.nmse(ot.estimators.Wiener(link)(frames.observe(20, 20)))))
    assert found == pytest.approx([-3.8, -29.1], abs=1)


RADIO = f"{SMALL} estimators=[sbl,genie] impairments=[amplifier,phase_noise,timing_offset,adc]"


@pytest.mark.slow
def test_a_board_resumes_and_is_saved_with_its_impairments(command):
    command("evaluate", RADIO, "frames=6 out=whole")
    for frames in (2, 6):
        command("evaluate", RADIO, f"frames={frames} out=resumed")
    command("generate", RADIO, "frames=6 file=f.h5")
    command("evaluate", RADIO, "frames=6 dataset=f.h5 out=saved")
    assert_same_figures("whole", "resumed")
    assert_same_figures("whole", "saved")
    assert "no bound" in figures_of("whole").set_index("estimator").note["genie"]
    for changed in ("impairments.adc.bits=4", "receiver.noise=estimated"):
        command("evaluate", RADIO, changed, "frames=6 out=whole", status=2)


def test_a_carrier_replaces_the_linewidth():
    words = "impairments=[phase_noise]", "impairments.phase_noise.carrier=28e9"
    assert ot.benchmark.Experiment("zak_hybrid", *words).simulator.impairments[0].carrier == 28e9


@pytest.mark.parametrize("pilots", ["exclusive", "embedded", "block"])
def test_receivers_get_the_noise_that_they_assume_and_bounds_the_true_one(pilots):
    class Spy(ot.estimators.Wiener):
        def forward(self, seen):
            told.append(float(seen.noise_var.mean()))
            return super().forward(seen)

    source, told, bounds = simulator(pilots=pilots), [], []
    for options, expected in (
        ({"noise_error_db": 3}, pytest.approx(10**-1.2, rel=1e-4)),
        ({"noise": "estimated"}, pytest.approx(10**-1.5, rel=0.1)),
    ):
        rows = [Spy(source.link), ot.benchmark.Genie(source.link)]
        found = ot.benchmark.sweep(source, rows, pilot_snr_db=15, frames=16, workers=1, **options)
        assert told[-1] == expected
        bounds.append(found.nmse_db[1])
    assert bounds[0] == bounds[1]
