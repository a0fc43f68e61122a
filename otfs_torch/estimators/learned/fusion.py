"""One learned estimator for every link."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from otfs_torch.core import checks
from otfs_torch.core.shipped import WEIGHTS
from otfs_torch.estimators.base import PathEstimator
from otfs_torch.estimators.learned.mixing import compared, comparison_count, perceptron
from otfs_torch.estimators.newton import Newton
from otfs_torch.estimators.omp import RGOMP
from otfs_torch.estimators.sbl import RGBL
from otfs_torch.estimators.wiener import Wiener
from otfs_torch.link.link import Link
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.fit import Fit
from otfs_torch.sensing.least_squares import echo_of

_EXPERTS = 4
_LINK_FEATURES = 7
_WIDTH = 48


class Fusion(PathEstimator):
    """A weighted mean of four explanations of each frame, from sparse to diffuse.

    They are `Newton`'s few paths, `RGOMP`'s paths on whole bins, `RGBL`'s clusters and `Wiener`'s
    even spread. A small network weighs them by what each leaves unexplained, how many paths it
    takes and how far they differ, all in units of the noise. So one set of weights serves every
    grid, waveform, pilot layout and antenna count.

    Args:
        link: the link.
        pretrained: start from the shipped weights, which were trained on random links and channels.
    """

    _decorrelates = True

    def __init__(self, link: Link, pretrained: bool = True) -> None:
        super().__init__(link)
        self.newton, self.omp = Newton(link), RGOMP(link, max_paths=16, margin=3.5, ridge=1.0)
        self.sbl, self.wiener = RGBL(link), Wiener(link)
        with torch.random.fork_rng(devices=[], enabled=checks.flag("pretrained", pretrained)):
            self.network = perceptron(comparison_count(_EXPERTS) + _LINK_FEATURES, _WIDTH, _EXPERTS)
        if pretrained:
            self.network.load_state_dict(torch.load(WEIGHTS / "fusion.pt", weights_only=True))

    def explanations(self, measurement: Measurement) -> tuple[list[Fit], Tensor]:
        """The four fits, and the network's input [B, features]."""
        link, lattice = self.link, self.sbl.lattice
        fits = [x.fit_paths(measurement) for x in (self.newton, self.omp, self.sbl, self.wiener)]
        fits[1] = fits[1].strongest(self.omp.max_paths)
        with torch.no_grad():
            grids = (None, None, lattice, lattice)
            echoes = [echo_of(measurement, *pair) for pair in zip(fits, grids, strict=True)]
            about_link = [
                math.log(link.spread.cells) / 4,
                math.log(link.rx_antennas * link.tx_antennas) / 2,
                math.log(link.layout.waveform.grid.size / link.grid.size),
                1 / lattice.delay_oversampling,
                float(link.layout.shares_frame),
            ]
            # Whitening against leaked data hides part of each atom, which diffuse fits then guess.
            heard = measurement.dictionary.energies(lattice).log().expand(len(measurement), -1)
            hidden = torch.stack([heard.mean(-1), heard.amin(-1)], 1).clamp(-4, 0)
            features = torch.cat([compared(measurement, fits, echoes), hidden], 1)
        return fits, torch.cat(
            [features, features.new_tensor(about_link).expand(len(features), -1)], 1
        )

    def weights(self, features: Tensor) -> Tensor:
        """Each explanation's weight [B, 4]."""
        return (4 * self.network(features.to(next(self.parameters())))).softmax(-1)

    def fit_paths(self, measurement: Measurement) -> Fit:
        fits, features = self.explanations(measurement)
        weights = self.weights(features).split(1, -1)
        newton, omp, sbl, wiener = (fit.scaled(x) for fit, x in zip(fits, weights, strict=True))
        return replace(sbl, gain=sbl.gain + wiener.gain, beside=newton + omp)
