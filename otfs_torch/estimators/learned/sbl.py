"""Unrolled sparse Bayesian learning."""

import torch
from torch import Tensor, nn

from otfs_torch.estimators.gaussian import GaussianEstimator
from otfs_torch.estimators.learned.layers import MapNetwork, bounded_exp, logarithms
from otfs_torch.estimators.sbl import SMALLEST_VARIANCE, fixed_point
from otfs_torch.link.link import Link
from otfs_torch.runtime import checks
from otfs_torch.sensing.solvers.groups import Groups

_MEMORY = 7  # channels that one step's network hands to the next


class UnrolledSBL(GaussianEstimator):
    """A few `SBL` steps whose variance updates a small network corrects.

    The first variances are a learned map of the spread. Each step makes MacKay's update and
    multiplies it by what three convolutions read from the evidence around each point. All pairs
    of antennas share the variances, as in `RGBL`.

    Args:
        link: the link.
        delay_oversampling, doppler_oversampling: grid points a bin; by default as in `SBL`.
        steps: how many updates.
        width: the networks' channels.

    Example:
        >>> import otfs_torch as ot
        >>> own = ot.benchmark.Experiment("zak_hybrid")
        >>> frames, estimator = own.simulator.draw(2), UnrolledSBL(own.link)
        >>> bool(frames.nmse(estimator(frames.observe(20, 15))).max() < 0.1)
        True
    """

    is_stateless = True
    _across_rx = True
    _across_tx = True

    def __init__(
        self,
        link: Link,
        delay_oversampling: int | None = None,
        doppler_oversampling: int | None = None,
        steps: int = 4,
        width: int = 24,
    ) -> None:
        super().__init__(link, delay_oversampling, doppler_oversampling)
        width = checks.whole("width", width)
        self.prior = nn.Parameter(torch.zeros(self.lattice.size))
        self.corrections = nn.ModuleList(
            self._network(5 + _MEMORY, 1 + _MEMORY, width)
            for _ in range(checks.whole("steps", steps))
        )

    def _network(self, inputs: int, outputs: int, width: int) -> nn.Module:
        """One step's map [B, inputs, points] → [B, outputs, points], which starts at zero."""
        return MapNetwork(self.lattice.shape, inputs, outputs, width)

    def _variances(self, groups: Groups) -> Tensor:
        noise = groups.noise[:, None]
        variance = self._even(groups) * bounded_exp(8 * self.prior, noise)
        memory = self.prior.new_zeros(len(noise), _MEMORY, self.lattice.size)
        for correction in self.corrections:
            strength, precision = groups.posterior(variance).evidence()
            updated = fixed_point(variance, strength, precision)
            features = logarithms(
                updated / noise,
                strength / precision + 0.01,
                variance * precision,
                updated * self.lattice.size,
                noise * 1e3,
                like=memory,
            )
            output = correction(torch.cat([features, memory], 1))
            memory = memory + output[:, 1:]
            variance = updated * bounded_exp(output[:, 0], noise) + SMALLEST_VARIANCE
        return variance
