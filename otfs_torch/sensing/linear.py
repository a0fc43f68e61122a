"""The sensing matrix of any link, for estimators that start from y = Φh + n."""

from dataclasses import dataclass, field

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from otfs_torch.core.channel import Channel
from otfs_torch.core.paths import Paths
from otfs_torch.linalg.tensors import any_true, without_autocast
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.runtime.memo import Memo
from otfs_torch.sensing.dictionary import Dictionary, principal_basis
from otfs_torch.sensing.lattices import MOST_POINTS, Lattice, lattice_of
from otfs_torch.sensing.measure import measure
from otfs_torch.sensing.reading import NOMINAL_NOISE

_LOSS = 1e-7  # directions that hold this share of the spread's energy are not measured
_SPANNING_POINTS = 1500  # enough for a fine lattice to stand for the whole spread
_MATRICES_KEPT = 4  # for each link


def lattice(
    link: Link, delay_oversampling: int = 1, doppler_oversampling: int = 1
) -> tuple[Float[Tensor, " G"], Float[Tensor, " G"]]:
    """The delays (seconds) and Dopplers (hertz) of a regular grid over the link's spread.

    It has these many points a bin along each axis. The delay runs fastest, so `reshape(-1, D)`
    gives a map [Dopplers, D delays].

    Examples:
        >>> import otfs_torch as ot
        >>> link = ot.Link(ot.waveforms.Zak(ot.Grid(10, 5, 1e4)), ot.pilots.Exclusive(), 1e-5, 2000)
        >>> [points.tolist() for points in lattice(link)]
        [[0.0, 1e-05, 0.0, 1e-05, 0.0, 1e-05], [-2000.0, -2000.0, 0.0, 0.0, 2000.0, 2000.0]]
    """
    grid = lattice_of(link, delay_oversampling, doppler_oversampling)
    delay, doppler = grid.points(torch.device("cpu"))
    return delay[0] * link.grid.delay_resolution, doppler[0] * link.waveform.doppler_resolution


@dataclass(frozen=True, eq=False)
class LinearModel:
    """y = matrix · gains + white noise, with the pilot's energy divided out.

    With antennas, y is [..., rx, R], the matrix [R, tx · G] and the gains [..., rx, tx · G], where
    column t · G + g is point g from transmit antenna t.

    Attributes:
        matrix: [R, G]. A column has about unit energy. It is [..., R, G] for points [..., G].
        y: [..., R].
        noise_var: [...], the variance of one entry of y.
        delay, doppler: the points, in seconds and hertz.

    Example:
        >>> import otfs_torch as ot
        >>> experiment = ot.benchmark.Experiment("zak_hybrid")
        >>> seen = experiment.simulator.draw(2).observe(20, 15)
        >>> ot.sensing.linear_model(experiment.link, seen, [0, 1e-6], [0, 300.0]).matrix.shape[-1]
        2
    """

    matrix: Tensor
    y: Tensor
    noise_var: Tensor
    delay: Tensor
    doppler: Tensor
    link: Link = field(repr=False)

    def channel(self, gains: Complex[Tensor, "... G"]) -> Channel:
        """The channel with these gains at the model's points."""
        link = self.link
        check_one_a_column("gains", gains, link, self.matrix)
        if link.has_antennas:
            gains = gains.unflatten(-1, (link.tx_antennas, -1))
        run = _shared_run(self.doppler)
        paths = Paths(
            gains,
            self.delay,
            self.doppler,
            has_antennas=link.has_antennas,
            run=run,
            is_estimate=True,
        )
        return link.waveform.channel(paths)


def check_one_a_column(name: str, values: Tensor, link: Link, matrix: Tensor) -> None:
    """Refuse `values` without one for each column of `matrix`, at each receive antenna."""
    shape = (link.rx_antennas, matrix.shape[-1]) if link.has_antennas else (matrix.shape[-1],)
    if values.shape[-len(shape) :] != shape:
        raise ValueError(f"{name} {list(values.shape)} must end in {list(shape)}, one a column.")


def _shared_run(doppler: Tensor) -> int:
    """How many consecutive points share a Doppler throughout, as on a lattice."""
    if doppler.ndim > 1 or doppler.requires_grad or doppler.is_meta:
        return 1
    counts = doppler.unique_consecutive(return_counts=True)[1]
    return int(counts[0]) if (counts == counts[0]).all() else 1


def _spread_basis(link: Link, dictionary: Dictionary) -> Tensor | None:
    """Columns [coordinates, R] that span the responses to paths in the spread's whole bins."""
    if not dictionary.is_shared:  # one frame's own: a basis would cost more than it saves
        return None
    window = link.spread.cover
    for factor in (8, 6, 4, 3, 2):
        axes = window.delays, window.dopplers
        delays, dopplers = (range(factor * x[0], factor * x[-1] + 1) for x in axes)
        fine = Lattice(delays, dopplers, factor, factor)
        if fine.size * link.tx_antennas <= _SPANNING_POINTS:
            break
    if fine.size * link.tx_antennas > MOST_POINTS:
        return None
    atoms = dictionary.atoms(*fine.points(dictionary.like.device))
    return principal_basis(atoms.flatten(1, 2), _LOSS)[0].to(atoms)


def _points(delay: Tensor, doppler: Tensor, batch: torch.Size, like: Tensor) -> list[Tensor]:
    points = [torch.as_tensor(x, dtype=torch.float64, device=like.device) for x in (delay, doppler)]
    shapes = [list(x.shape) for x in points]
    if shapes[0] != shapes[1] or not points[0].numel() or shapes[0][:-1] not in ([], list(batch)):
        raise ValueError(
            f"delay {shapes[0]} and doppler {shapes[1]} must both be [G], or {[*batch, 'G']} for "
            "each frame's own points."
        )
    if any(any_true(~x.isfinite()) for x in points):
        raise ValueError("delay and doppler must be finite.")
    return [torch.atleast_1d(x) for x in points]


def check_delays(link: Link, delay: Tensor) -> None:
    """Refuse delays beyond the period, which are usually bins in place of seconds."""
    if any_true(delay.abs() > link.spread.periods[0] / link.grid.delay_bins / link.grid.spacing):
        raise ValueError(
            f"A delay of {float(delay.detach().abs().max()):g} s is beyond the delay period. Give "
            "seconds, not bins."
        )


@without_autocast
def linear_model(link: Link, seen: Observation, delay: Tensor, doppler: Tensor) -> LinearModel:
    """The received pilot of `seen` as a linear function of the gains of paths at given points.

    `delay` (seconds) and `doppler` (hertz) are [G], or [..., G] for each frame's own points. The
    matrix is differentiable in them and in the pilot. Without a gradient it is built once for a
    link and points.

    Coloured noise is whitened. Data that leaks into an embedded pilot counts as noise, and is
    whitened as far as one matrix for all SNRs allows. The R coordinates span the responses to
    paths within the spread, so a point beyond it is modelled rightly but measured only in part.
    """
    measurement = measure(link, seen, NOMINAL_NOISE)
    dictionary, values = measurement.dictionary, measurement.values
    batch = seen.pilot.shape[: -3 if link.has_antennas else -2]
    delay, doppler = _points(delay, doppler, batch, values)
    check_delays(link, delay)
    basis = dictionary.memo("spread basis", lambda: _spread_basis(link, dictionary))

    def in_basis(vectors: Tensor) -> Tensor:
        return vectors if basis is None else vectors @ basis

    def build() -> Tensor:
        steps = link.grid.delay_resolution, link.waveform.doppler_resolution
        bins = (
            x.reshape(-1, x.shape[-1]) / s for x, s in zip((delay, doppler), steps, strict=True)
        )
        columns = in_basis(dictionary.atoms(*bins, anywhere=True)).permute(0, 3, 2, 1).flatten(2)
        return columns.reshape(*delay.shape[:-1], *columns.shape[1:]).contiguous()

    def with_first_row() -> tuple[Tensor, Tensor]:
        matrix = build()
        return matrix, matrix[0].clone()

    is_tracked = torch.is_grad_enabled() and (delay.requires_grad or doppler.requires_grad)
    if is_tracked or dictionary.memo.tracks_gradients or delay.ndim > 1 or delay.is_meta:
        matrix = build()
    else:
        key = tuple(x.detach().cpu().numpy().tobytes() for x in (delay, doppler))
        kept = dictionary.memo("matrices", lambda: Memo(_MATRICES_KEPT))
        # The copy of a row shows whether an earlier caller has changed the matrix in place.
        matrix, _ = kept(key, with_first_row, lambda held: torch.equal(held[0][0], held[1]))
    antennas = (link.rx_antennas,) if link.has_antennas else ()
    y = in_basis(values).reshape(*batch, *antennas, -1)
    return LinearModel(matrix, y, measurement.noise.reshape(batch), delay, doppler, link)
