"""A user's own parts, on today's hooks and on those of release 0.1."""

from pathlib import Path

import pytest
import torch

import otfs_torch as ot
from otfs_torch.linalg.operators import Chain, Scale
from otfs_torch.waveforms.noise import WindowedNoise
from tests.helpers import SMALL, figures_of, simulator

MINE = """
import numpy as np
import otfs_torch as ot

class Causal(ot.waveforms.Waveform):
    def operator(self, paths):
        spectra = paths.mix(self.phase_ramp(-paths.delay, paths.gain.dtype))
        return ot.operators.FilterBank(spectra, self.phase_ramp(paths.doppler, paths.gain.dtype))

class TwoRays(ot.fading.ChannelModel):
    def __init__(self, max_delay=2e-6):
        super().__init__("two_rays", max_delay, 500.0)

    def draw(self, rng, split, index):
        delay = np.array([0, self.max_delay])
        return ot.fading.faded(rng, delay, self.jakes_dopplers(rng, 2), np.ones(2))
"""


@pytest.mark.parametrize(
    "override", ["waveform._target_=own_parts.Causal", "channel._target_=own_parts.TwoRays"]
)
def test_a_waveform_or_channel_joins_by_one_override(override, command):
    Path("own_parts.py").write_text(MINE)
    command("evaluate", SMALL, override, "frames=8 estimators=[newton] out=o")
    assert figures_of("o").nmse_db.item() < -18
    name = override.rpartition(".")[2]
    assert name in Path("o/run.json").read_text()


class OldWaveform(ot.waveforms.Sampled):
    def __init__(self, grid):
        super().__init__(grid)
        self._noise = WindowedNoise(grid.size, torch.full((grid.size,), 2.0))

    def _operator(self, paths):
        shift = Scale(self._ramp(torch.ones(()), paths.gain.dtype))
        return Chain([super()._operator(paths), shift])

    def _air_interface(self):
        return super()._air_interface()[0], False


class OldDetector(ot.detectors.LMMSE):
    def _detect(self, estimate, frames, noise_var):
        return super()._detect(estimate, -frames, noise_var)


def test_a_waveform_on_the_old_hooks_is_used_everywhere():
    grid, x = ot.Grid(8, 4, 15e3), torch.zeros(8, 4)
    x[0, 0] = 1
    waveform = OldWaveform(grid)
    assert int(waveform(x, ot.Paths([1.0], [0.0], [0.0])).abs().argmax()) == 1
    assert waveform.air_interface()[1] is False
    link = ot.Link(waveform, ot.pilots.Exclusive(), 0.0, 0.0)
    noise = ot.Simulator(link, ot.fading.FixedPaths([0.0], [0.0])).draw(64).data_noise
    assert float(noise.abs().square().mean()) == pytest.approx(4, rel=0.1)


def test_a_detector_on_the_old_hook_is_called_and_reaches_its_parent():
    source = simulator()
    frames = source.draw(2)
    bits = OldDetector(source.link)(frames.channel, frames.observe(30, 40)).bits
    assert torch.equal(1 - bits, frames.bits[:, 0])
