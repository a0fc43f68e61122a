import torch

import otfs_torch as ot
from otfs_torch.core.operators import FilterBank


class CausalSinc(ot.waveforms.Waveform):
    """Delays by a phase ramp over the frequencies 0 … Q − 1, then shifts by the Doppler."""

    def _operator(self, paths):
        spectra = paths.mix(self._ramp(-paths.delay, paths.gain.dtype))
        return FilterBank(spectra, self._ramp(paths.doppler, paths.gain.dtype))


waveform = CausalSinc(ot.Grid(16, 8, 15e3))
matrix = waveform.channel(ot.Paths([1.0], [2e-6], [300.0])).matrix()
assert torch.allclose(matrix.mH @ matrix, torch.eye(128) + 0j, atol=1e-5)
