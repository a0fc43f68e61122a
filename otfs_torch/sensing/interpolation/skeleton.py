"""The dictionary of frames whose known symbols differ, from a few echoes a frame.

The channels of a spread span few operators. So the echo of any path is a fixed mix of the echoes of
K *skeleton* paths, whatever was sent, and K echoes a frame stand for every atom.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.linalg.solvers import loaded_cholesky
from otfs_torch.linalg.tensors import energy, unit_probe
from otfs_torch.link.link import Link
from otfs_torch.sensing.cache import per_link
from otfs_torch.sensing.dictionary import Dictionary, principal_basis, product
from otfs_torch.sensing.direct import DirectDictionary, Sounding
from otfs_torch.sensing.interpolation.series import InterpolatedDictionary, Subspace
from otfs_torch.sensing.lattices import Lattice

_LOSS = 1e-7
SKELETON_ERROR = 10 * _LOSS  # the share of an atom's energy by which it may be wrong
_BINS_A_PATH = 4  # in a smaller frame one probe cannot tell the operators apart
_SAMPLES_AT_ONCE = 2**19


@dataclass(frozen=True)
class Skeleton:
    """Paths [1, K], and the map `to_basis` [K, K] from their echoes to the `shared` atoms' axes."""

    shared: Dictionary
    delay: Tensor
    doppler: Tensor
    to_basis: Tensor


@per_link
def _operators(link: Link) -> Subspace | None:
    """The subspace of a probe's echoes, which stands for that of the spread's channels."""
    probe = unit_probe((1, 1, *link.grid.shape), link.layout.pilot) / link.grid.size**0.5
    exact = DirectDictionary(link.grid, [Sounding(link.waveform, probe)])
    return Subspace.fit(exact, link.spread.cover, _LOSS)


@per_link
def _skeleton(
    link: Link, lattice: Lattice | None, dtype: torch.dtype, device: torch.device
) -> Skeleton | None:
    from scipy.linalg import qr  # slow to import

    subspace = _operators(link)
    is_longer = link.layout.waveform.grid.size > link.grid.size
    if subspace is None or is_longer or _BINS_A_PATH * subspace.basis.shape[1] > link.grid.size:
        return None
    like, nodes = subspace.basis, (subspace.delay.nodes(), subspace.doppler.nodes())
    points = torch.cartesian_prod(*nodes).T[:, None]
    if lattice is not None:  # its points span far fewer operators than all that a search may reach
        points = torch.stack(lattice.points(like.device))
        table = InterpolatedDictionary(subspace, like).atoms(*points)[:, :, 0]
        subspace = subspace.times(principal_basis(table, _LOSS)[0])
    atoms = InterpolatedDictionary(subspace, like).atoms(*points)[0, :, 0]
    chosen = qr(atoms.T.numpy(), mode="r", pivoting=True)[1][: atoms.shape[1]]
    delay, doppler = points[..., chosen]
    to_basis = (subspace.exact.atoms(delay, doppler)[0, :, 0] @ subspace.basis).inverse()
    to_basis = to_basis.to(device, dtype)
    shared = InterpolatedDictionary(subspace, to_basis)
    return Skeleton(shared, delay.to(device), doppler.to(device), to_basis)


class MixedDictionary(Dictionary):
    """The atoms of `shared` [K], times each frame's own `mix` [B, K, tx · R]."""

    def __init__(self, shared: Dictionary, mix: Tensor, tx: int, spans: Lattice | None) -> None:
        super().__init__(mix, mix.shape[-1], max(shared.error, SKELETON_ERROR), is_shared=False)
        self._shared, self._mix, self._tx, self.spans = shared, mix, tx, spans

    def _mixed(self, atoms: Tensor) -> Tensor:
        mixed = atoms.flatten(1, -2) @ self._mix
        return mixed.reshape(len(mixed), *atoms.shape[1:-2], self._tx, -1)

    def atoms(self, delay: Tensor, doppler: Tensor, *, anywhere: bool = False) -> Tensor:
        return self._mixed(self._shared.atoms(delay, doppler, anywhere=anywhere))

    def unmeasured(self, delay: Tensor, doppler: Tensor) -> Tensor | None:
        """Data excites all paths nearly alike, so the probe's part serves each transmit antenna."""
        if (rest := self._shared.unmeasured(delay, doppler)) is None:
            return None
        each = (torch.eye(self._tx).to(rest)[..., None] * rest[..., None, :]).flatten(-2)
        return each * self._scale.sqrt()[:, None, None, None]

    @property
    def _scale(self) -> Tensor:
        """The energy [B] of each frame's atoms, over that of the probe's."""
        return energy(self._mix, 2) / (self._mix.shape[1] * self._tx)

    def local_model(self, delay: Tensor, doppler: Tensor) -> Tensor:
        return self._mixed(self._shared.local_model(delay, doppler))

    def table(self, lattice: Lattice) -> Tensor:
        return self.memo(("table", lattice), lambda: self._mixed(self._shared.table(lattice)))

    def energies(self, lattice: Lattice) -> Tensor:
        """Data excites all paths nearly alike, so the probe's energies serve."""
        return self._shared.energies(lattice) * self._scale[:, None]

    def correlate(self, lattice: Lattice, vectors: Tensor) -> Tensor:
        by_antenna = self._mix.unflatten(-1, (self._tx, -1)).transpose(1, 2).flatten(1, 2)
        unmixed = (vectors.conj() @ by_antenna.mT).conj().unflatten(-1, (self._tx, -1))
        matched = product(unmixed.flatten(1, 2), self._shared.table(lattice)[:, :, 0].mH)
        return matched.unflatten(1, (-1, self._tx)).mT

    def select(self, frames: Tensor | slice) -> Dictionary:
        return MixedDictionary(self._shared, self._mix[frames], self._tx, self.spans)


def compressed(
    link: Link, exact: DirectDictionary, values: Tensor, lattice: Lattice | None = None
) -> tuple[Dictionary, Tensor]:
    """A cheap stand-in for the `exact` atoms, and `values` [B, rx, R] in its coordinates.

    With a `lattice` it holds for the atoms of its points alone.
    """
    skeleton = None if values.is_meta else _skeleton(link, lattice, values.dtype, values.device)
    if skeleton is None:
        return exact, values
    size = max(1, _SAMPLES_AT_ONCE // (len(skeleton.to_basis) * exact.size))
    points = skeleton.delay, skeleton.doppler
    responders = [(x, x.responder(*points, link.grid)) for x in exact.soundings]
    mixes, coordinates = [], []
    for start in range(0, len(values), size):
        frames = slice(start, start + size)
        parts = [x.read(respond(x.sent[frames])) for x, respond in responders]
        rows = skeleton.to_basis @ torch.cat(parts, -1).flatten(2)
        rows = rows.unflatten(-1, (link.tx_antennas, -1)).flatten(1, 2)
        factor = loaded_cholesky(rows @ rows.mH, 1e-9)
        mixes.append(factor.reshape(len(rows), len(skeleton.to_basis), -1))
        matched = rows @ values[frames].mH
        coordinates.append(torch.linalg.solve_triangular(factor, matched, upper=False).mH)
    dictionary = MixedDictionary(skeleton.shared, torch.cat(mixes), link.tx_antennas, lattice)
    return dictionary, torch.cat(coordinates).resolve_conj()
