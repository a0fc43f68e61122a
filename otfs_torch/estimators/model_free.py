"""Model-free estimation: read the taps off the received pilot."""

import torch
from torch import Tensor

from otfs_torch.core.channel import Channel
from otfs_torch.estimators.base import Estimator
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received


class ModelFree(Estimator):
    """ĥ[a, b] = y[pilot + (a, b)] / pilot, untwisted (Muppaneni, Yogesh and Chockalingam, (28)).

    An exclusive pilot's whole frame is read. Of an embedded frame, the inner half of the guard is
    read, as in (38), and always the whole spread.
    """

    uses_data = False

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        link._require_point_pilot(self)
        self._model = link.waveform._tap_model()
        self._window = link._layout.read_window

    def forward(self, seen: Observation) -> Channel:
        return self._channel(self._read(Received.pilot(self.link, seen)))

    def _read(self, received: Received) -> Tensor:
        """The taps [..., rx, tx, rows, columns]."""
        frames = received.frames / received.pilot_amplitude
        points = self.link._layout.points
        return torch.stack([self._model.read(frames, point, self._window) for point in points], -3)

    def _channel(self, taps: Tensor) -> Channel:
        has_antennas = self.link.has_antennas
        taps = taps if has_antennas else taps[..., 0, 0, :, :]
        return self.link.waveform.tap_channel(taps, self._window.first_bin, has_antennas)
