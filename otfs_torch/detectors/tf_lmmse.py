"""The one-tap time-frequency LMMSE detector."""

from torch import Tensor

from otfs_torch.core.channel import Channel, respond
from otfs_torch.core.tensors import energy, power, unit_probe
from otfs_torch.core.transforms import isfft, sfft
from otfs_torch.detectors.base import Detection, Detector, linear_calibration
from otfs_torch.link.link import Link, require_single_antenna


class TFLMMSE(Detector):
    """X̂[m, n] = H*[m, n] · Y[m, n] / (|H[m, n]|² + σ²) (Wang, Shi, Wang and Song, (45)).

    It is the exact LMMSE on `Ideal` with a frame full of data. On other waveforms, what one tap a
    bin leaves out of the channel is added to σ².
    """

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        require_single_antenna(link, self, "lmmse")

    def detect(self, estimate: Channel, frames: Tensor, noise_var: Tensor) -> Detection:
        grid = self.link.grid
        impulse = frames.new_zeros(1, *grid.shape)
        impulse[0, grid.delay_bins // 2, grid.doppler_bins // 2] = 1
        response = isfft(respond(estimate, impulse)) / isfft(impulse)
        probe = unit_probe(impulse.shape, frames)
        left_out = isfft(respond(estimate, probe)) - response * isfft(probe)
        noise = (noise_var + energy(left_out, 3) / grid.size)[..., None, None, None]
        weight = (power(response) + noise).reciprocal()
        error = (noise * weight).mean((-2, -1), keepdim=True)
        scaled = sfft(response.conj() * isfft(frames) * weight)
        return Detection(self.link, scaled, lambda: linear_calibration(error))
