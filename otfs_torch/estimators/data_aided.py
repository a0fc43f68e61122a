"""Data-aided estimation."""

import torch
from torch import Tensor

from otfs_torch.contract.method import Estimator
from otfs_torch.detectors.base import Detector
from otfs_torch.detectors.lmmse import LMMSE
from otfs_torch.estimators.aided import AidedEstimator
from otfs_torch.estimators.base import fit_instants
from otfs_torch.estimators.path_by_path import PathByPath
from otfs_torch.estimators.prediction import best_prediction
from otfs_torch.estimators.soft_symbols import UNKNOWN
from otfs_torch.linalg.tensors import energy
from otfs_torch.link.frame_links import link_for
from otfs_torch.link.link import Link, require_single_antenna
from otfs_torch.link.observation import Observation
from otfs_torch.sensing.instants import Instant
from otfs_torch.sensing.known import measure_with_data
from otfs_torch.sensing.solvers.fit import Fit

_BIAS = 0.35  # a fit to hard decisions errs by about this share of their variance, in amplitude


class DataAided(AidedEstimator):
    """Estimate, detect, and estimate again with the detected frame as a pilot.

    This is Sec. III-B of Muppaneni, Mattu and Chockalingam. With a separate pilot frame or block,
    the pilot and the data frame are fitted together, each at its own time. In a frame without a
    pilot, detection starts from the previous frame's channel. In both cases a frame keeps its
    prediction where wrong decisions would make the fit worse than that.

    Args:
        link: the link.
        estimator: any path-based estimator of this link, or your own that gives paths from
            `sensing.linear_model`. By default `PathByPath`.
        rounds: how many times to detect and estimate again.
        detector: by default `LMMSE`.

    Example:
        >>> import otfs_torch as ot
        >>> experiment = ot.benchmark.Experiment("dzt_data_aided")
        >>> frames, aided = experiment.simulator.draw(2), DataAided(experiment.link)
        >>> seen = frames.observe(10, 20)
        >>> bool(frames.nmse(aided(seen)).sum() < frames.nmse(aided.estimator(seen)).sum())
        True
    """

    is_stateless = True

    def __init__(
        self,
        link: Link,
        estimator: Estimator | None = None,
        rounds: int = 1,
        detector: Detector | None = None,
    ) -> None:
        if estimator is None:
            require_single_antenna(link, self, "its option estimator=newton or estimator=rg_omp")
            estimator = PathByPath(link)
        super().__init__(link, estimator, rounds, LMMSE(link) if detector is None else detector)

    def _refit(self, start: Fit, seen: Observation, earlier: list[Instant]) -> tuple[Fit, Tensor]:
        inner, link = self.estimator, link_for(self.estimator.link, seen)
        estimate = best_prediction(inner.link, start, seen, earlier).flat_channel(inner.link)
        for _ in range(self.rounds):
            detection = self.detector(estimate, seen)
            data = link.map(detection.bits, estimate.dtype)
            if earlier:
                latest = Instant(measure_with_data(inner.link, seen, data), 0.0)
                variance = link.constellation.moments(detection.logits)[1].flatten(1).mean(1)
                fit = fit_instants(inner, [*earlier, latest], seen, variance)
            else:
                fit = inner.fit_with_data(seen, data)
            estimate = inner.to_channel(fit, seen)
        if not earlier:  # the paper's method, which has no safeguard
            return fit, torch.zeros(len(data), dtype=torch.bool, device=data.device)
        # The start is the better estimate if the fit's own bias is half of what parts the two.
        echo = estimate(data).flatten(1)
        change = echo - start.flat_channel(inner.link)(data).flatten(1)
        is_biased = energy(change) < 2 * (_BIAS * variance) ** 2 * energy(echo)
        return fit, is_biased | (variance > UNKNOWN)
