"""OTFS with ideal, bi-orthogonal pulses."""

import torch
from torch import Tensor

from otfs_torch.core.grid import Grid
from otfs_torch.core.paths import BinPaths
from otfs_torch.linalg.operators import Mix, Operator, add_product, in_frequency
from otfs_torch.linalg.tensors import phasor
from otfs_torch.waveforms.base import repeatable, tone_in_doppler
from otfs_torch.waveforms.squint import SquintingWaveform
from otfs_torch.waveforms.taps import TapModel


class Ideal(SquintingWaveform):
    """Bi-orthogonal pulses (Wang, Shi, Wang and Song, (29)).

    One unit path at d delay bins and v Doppler bins multiplies the time-frequency grid [m, n] by
    exp(j2π(vn/N − dm/M)). With `squint_carrier` f_c in hertz, a path of Doppler ν also multiplies
    it by exp(j2π·m·n·ν/f_c).
    """

    is_stateless = True
    band_centre = 0.5

    @repeatable
    def __init__(self, grid: Grid, squint_carrier: float | None = None) -> None:
        super().__init__(grid, squint_carrier)
        self.tap_model = TapModel(grid)

    @property
    def sample_times(self) -> Tensor:
        """The channel does not change within a symbol, so each sample has its symbol's start."""
        M = self.grid.delay_bins
        return super().sample_times[::M].repeat_interleave(M)

    @tone_in_doppler
    def operator(self, paths: BinPaths) -> Operator:
        M, N = self.grid.shape
        dtype = paths.gain.dtype
        m, n = self._indices(paths.delay.device)
        across = paths.mix(phasor(-paths.delay[..., None] * m / M).to(dtype))
        along = phasor(paths.doppler[..., None] * n.mT / N).to(dtype)[..., None, None, :, :]
        if self.squint_carrier is None:
            return in_frequency(M, Mix(torch.matmul(along.mT, across).flatten(-2)))
        response = None
        for group, doppler in enumerate(paths.doppler.unbind(-1)):
            plain = (along[..., group, :, None] * across[..., group, None, :]).flatten(-2)
            response = add_product(response, plain, self._squint(doppler[..., None, None], dtype))
        assert response is not None
        return in_frequency(M, Mix(response))

    def closed_form(self, paths: BinPaths) -> Operator:
        """The closed-form approximation of the squint, equation (31) of Wang et al."""
        M, N = self.grid.shape
        return in_frequency(M, Mix(self._linearised_response(paths, N).sum(-2)))
