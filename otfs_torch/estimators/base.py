"""What every estimator takes and gives."""

from torch import nn

from otfs_torch.core.channel import Channel
from otfs_torch.core.options import RemembersOptions
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.fit import Fit
from otfs_torch.sensing.measure import measure


class Estimator(RemembersOptions, nn.Module):
    """The base of the estimators. A subclass defines `forward(seen) -> Channel`.

    A constructor raises `NotApplicableError` for a link that the method cannot run on.

    Attributes:
        link: what the receiver knows.
        uses_data: whether the estimate may depend on a data frame apart from the pilot's, or on
            the data SNR. If false, a sweep makes it once for each pilot SNR.
    """

    uses_data = True

    def __init__(self, link: Link) -> None:
        super().__init__()
        if not isinstance(link, Link):
            raise TypeError(f"link must be a Link, not {type(link).__name__}.")
        self.link = link

    def forward(self, seen: Observation) -> Channel:
        """The estimated channel of each frame in `seen`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(seen).")


class PathEstimator(Estimator):
    """An estimator that fits paths to a measurement, whatever was sent to make it."""

    uses_data = False
    # Methods that weigh evidence against the noise need an embedded frame's leakage whitened.
    _decorrelates = False

    def forward(self, seen: Observation) -> Channel:
        return self.to_channel(self.fit_paths(measure(self.link, seen, self._decorrelates)), seen)

    def fit_paths(self, measurement: Measurement) -> Fit:
        """The paths of each frame of `measurement`."""
        raise NotImplementedError

    def to_channel(self, fit: Fit, seen: Observation) -> Channel:
        """The channel of `fit`, with the leading axes of `seen`."""
        batch_shape = seen.pilot.shape[: -3 if self.link.has_antennas else -2]
        return self.link.waveform.channel(fit.paths(self.link, batch_shape))
