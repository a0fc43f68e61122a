"""Turbo estimation. Its loop is in `rounds`, and its tuned safeguards in `turbo_safeguards`."""

from torch import Tensor

from otfs_torch.contract.method import Estimator
from otfs_torch.detectors.base import Detector
from otfs_torch.detectors.ep import EP
from otfs_torch.detectors.lmmse import LMMSE
from otfs_torch.estimators.aided import AidedEstimator, paths_of
from otfs_torch.estimators.base import refusing_gradients
from otfs_torch.estimators.prediction import best_prediction
from otfs_torch.estimators.rounds import Rounds
from otfs_torch.estimators.sbl import RGBL
from otfs_torch.estimators.turbo_safeguards import can_learn_from_data, is_nearly_noise_free
from otfs_torch.linalg.tensors import any_true, indices_of
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.sensing.instants import Instant
from otfs_torch.sensing.solvers.fit import Fit


def default_detector(link: Link) -> Detector:
    """The detector of `Turbo`'s later rounds."""
    return EP(link, rounds=2, tolerance=0.1)


class Turbo(AidedEstimator):
    """Estimation and detection in rounds, with soft symbols as pilots.

    This is no one paper's algorithm, but expectation maximisation for y = H(θ)(p + x) + n, with the
    paths θ, the pilot p, the unknown symbols x and noise of the variance σ². A round has two steps:

    - E: detect with the latest θ, and decode if the link has a code. The bits' logits give the
      symbols' means x̄ [B, tx, M, N] and the covariance V of their errors.
    - M: `estimator` fits θ to ‖y − H(θ)(p + x̄)‖² + tr(H(θ) V H(θ)ᴴ), with the received power of
      those errors added to σ². Unsure symbols hide part of the estimate's error, so the step is
      lengthened by that part, up to three times.

    The first rounds detect with `LMMSE`, since a stronger detector behind a poor estimate locks on
    to its own errors. Behind a leading pilot, or in a frame without one, the rounds start from a
    prediction and use the data frame alone. A last round then adds the earlier measurements.

    A frame keeps the estimate that it had without the data if its symbols' mean variance stays
    above 0.7, or if the pilot contradicts the result. So does every uncoded frame from more
    transmit than receive antennas, and any nearly noise-free frame whose data that estimate
    explains better than the result does. With a pilot below the noise, `RGBL` can start from gains
    that are far too large, and the rounds can then make those worse. `Joint` is the safer choice.

    Args:
        link: the link.
        estimator: a path-based estimator, which gives the start and makes the M step. By default
            it is `RGBL` without a board's tuning. That is `SBL` on one antenna, and at the first
            round's low SNR it is ahead of `Newton`. In the rounds, `SBL` and `RGBL` take a form of
            their default update that prunes faster. Off whole bins, they then make only 40% of
            their `iterations`.
        rounds: the most rounds with `LMMSE`, and again the most with `detector`. A frame leaves
            either stage once its symbols are sure, or no longer change.
        detector: for the later rounds, in frames whose symbols `LMMSE` has left unsure. By default
            `EP` with two rounds.

    Example:
        >>> import otfs_torch as ot
        >>> experiment = ot.benchmark.Experiment("zak_superimposed")
        >>> frames, turbo = experiment.simulator.draw(2), Turbo(experiment.link)
        >>> seen = frames.observe(2, 15)  # the pilot has a twentieth of the data's energy
        >>> bool((frames.nmse(turbo(seen)) < frames.nmse(turbo.estimator(seen)) / 10).all())
        True
    """

    is_stateless = True
    _batch_divisor = 6  # about half of a board's memory is then left for the link's tables

    def __init__(
        self,
        link: Link,
        estimator: Estimator | None = None,
        rounds: int = 8,
        detector: Detector | None = None,
    ) -> None:
        estimator = RGBL(link) if estimator is None else estimator
        detector = default_detector(link) if detector is None else detector
        super().__init__(link, estimator, rounds, detector)
        self.linear = LMMSE(link, tolerance=0.1)

    def _learns_from_data(self) -> bool:
        return self.rounds > 0 and can_learn_from_data(self.estimator.link)

    def _start(self, seen: Observation) -> Fit:
        """The paths in the pilot, as the rounds need them.

        A hasty estimate will do, except in nearly noise-free frames. There the result of the rounds
        is compared with the start, since a fit to the pilot can be the better one.
        """
        full, hasty = self.estimator, self.estimator._hasty()  # noqa: SLF001
        return Fit.by_case(
            is_nearly_noise_free(full.link, seen),
            lambda frames: paths_of(full, seen.of_frames(frames)),
            lambda frames: paths_of(hasty, seen.of_frames(frames)),
        )

    def _from_one_instant(self, seen: Observation) -> Fit:
        # The frames that are lost get the estimator's full estimate, and not the hasty start.
        fit, is_lost = self._refit_in_parts(self._start(seen), seen, [])
        if not any_true(is_lost):
            return fit
        lost = indices_of(is_lost)
        return fit.overwritten(lost, paths_of(self.estimator, seen.of_frames(lost)))

    def _refit(self, start: Fit, seen: Observation, earlier: list[Instant]) -> tuple[Fit, Tensor]:
        inner, link = self.estimator, self.estimator.link
        rounds = Rounds(inner, self.linear, self.detector, self.rounds)
        first = best_prediction(link, start, seen, earlier)
        fit, _, is_lost = rounds.settle(start, first, seen, self._start)
        if earlier:
            fit, _, is_useless = rounds.with_earlier(fit, first, seen, earlier)
            is_lost = is_lost | is_useless
        return refusing_gradients(self, fit), is_lost
