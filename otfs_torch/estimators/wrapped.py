"""Lets `Turbo` and `DataAided` give known data to any estimator of paths."""

import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import nn

from otfs_torch.arguments.options import first_to_define
from otfs_torch.contract.method import has_memory
from otfs_torch.core.paths import Paths
from otfs_torch.detectors.base import Detector
from otfs_torch.estimators.base import PathEstimator
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Timing, with_one_batch_axis
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.measure import AidedObservation
from otfs_torch.sensing.solvers.fit import Fit, by_antenna
from otfs_torch.sensing.solvers.ridge import Ridge


class _Wrapped(PathEstimator):
    """An estimator that reads the pilot through `linear_model` or through a `PathEstimator`.

    Known data gives each frame a matrix of its own, so it is called on one frame at a time.
    """

    def __init__(self, link: Link, estimator: nn.Module) -> None:
        super().__init__(link)
        self.estimator = estimator

    def fit(self, seen: Observation) -> Fit:
        found = self.estimator(seen)
        paths = getattr(found, "channel", found).paths
        if not isinstance(paths, Paths):
            raise _refusal(self.estimator, "Its channel must be made of paths.")
        return Fit.of(self.link, paths)

    def _fit_known(self, measurement: Measurement, seen: Observation) -> Fit:
        # The measurement holds all that is known of time, so the estimator must not age it.
        seen, fits = replace(with_one_batch_axis(self.link, seen), timing=Timing()), []
        was_read: set[int] = set()

        def read(frame: int) -> Measurement:
            was_read.add(frame)
            return measurement[frame : frame + 1]

        for frame in range(len(measurement)):
            parts = vars(seen.of_frames(torch.tensor(frame)))
            fits.append(self.fit(AidedObservation(**parts, read=partial(read, frame))))
            if frame not in was_read:
                return self._on_its_tones(measurement, fits[-1])
        return Fit.join(fits)

    def _on_its_tones(self, measurement: Measurement, own: Fit) -> Fit:
        """The gains of the paths `own`, fitted anew, if those are a filter's tones.

        That serves an estimator that reads the pilot's bins itself, and so can take no known data.
        """
        if not 1 < own.run < own.delay.shape[-1]:
            raise _refusal(
                self.estimator,
                "It must read the pilot by sensing.linear_model or sensing.basis_model, or give "
                "paths from Paths.from_response.",
            )
        delay, doppler = own.delay.detach(), own.doppler.detach()
        atoms, values = measurement.with_atoms(delay, doppler)
        gains = Ridge(atoms.flatten(1, 2)).gains(values, delay.shape[-1] * measurement.noise)
        return Fit(by_antenna(gains, self.link.tx_antennas), delay, doppler, own.run)


def _refusal(estimator: nn.Module, advice: str) -> TypeError:
    return TypeError(f"estimator={type(estimator).__name__} is no path-based estimator. {advice}")


def path_based(link: Link, estimator: nn.Module) -> PathEstimator:
    """`estimator`, as one that can be given known data."""
    if isinstance(estimator, PathEstimator):
        return estimator
    is_method = isinstance(estimator, nn.Module) and not isinstance(estimator, Detector)
    # A `forward` that reads taps takes no known data. Any other shows that at its first call.
    if not is_method or first_to_define(type(estimator), "forward").get("_reads_taps"):
        raise _refusal(estimator, "Use one such as path_by_path, newton, omp or sbl.")
    if has_memory(estimator):
        warnings.warn(
            f"estimator={type(estimator).__name__} gets each frame without its state, so it "
            "forgets earlier frames. Give it a row of its own to use its memory.",
            stacklevel=2,
        )
    return _Wrapped(getattr(estimator, "link", link), estimator)
