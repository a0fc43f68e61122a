"""Dictionaries of atoms, and measurements in their coordinates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.linalg.tensors import energy
from otfs_torch.link.spread import Spread
from otfs_torch.runtime.memo import Memo
from otfs_torch.sensing.lattices import Lattice

_LARGEST_TABLE = 2**23  # complex values that `lookup` may keep
_POINT_SETS_KEPT = 4


class Dictionary:
    """Atoms as vectors of R coordinates, in which the noise is white.

    Attributes:
        like: an empty tensor with the atoms' dtype and device.
        size: tx · R.
        error: the share of an atom's energy by which it may be wrong.
        is_shared: whether all frames have the same atoms.
        negligible: the share of a lattice's energy in directions that are not worth measuring.
        spans: the lattice that it holds for, if its coordinates span no more than that one's atoms.
        noisy_coordinates: how many of the R coordinates the noise reaches, if not all.
    """

    negligible = 1e-6
    noisy_coordinates: float | None = None
    spans: Lattice | None = None

    def __init__(self, like: Tensor, size: int, error: float, is_shared: bool) -> None:
        self.like, self.size, self.is_shared = like.new_empty(0), size, is_shared
        self.error = max(error, 1e-13 if like.dtype == torch.complex128 else 1e-10)
        self.memo = Memo()

    def atoms(self, delay: Tensor, doppler: Tensor, *, anywhere: bool = False) -> Tensor:
        """The atoms [B, ..., tx, R] at `delay` and `doppler`, which broadcast to [B, ...].

        The points must lie near the spread. With `anywhere` they may lie far beyond it.
        """
        raise NotImplementedError

    def unmeasured(self, delay: Tensor, doppler: Tensor) -> Tensor | None:
        """The part [B or 1, P, tx, more] of the atoms at [1, P] that the R coordinates leave out.

        None if there is none. A path within the spread has none.
        """
        return None

    def select(self, frames: Tensor | slice) -> "Dictionary":
        """The dictionary of some of the batch's frames."""
        return self

    def table(self, lattice: Lattice) -> Tensor:
        """The atoms of every point, [B, points, tx, R]."""

        def build() -> Tensor:
            points = lattice.points(self.like.device)
            delay, doppler = (x.unflatten(1, lattice.shape) for x in points)
            return self.atoms(delay[:, :1], doppler[..., :1]).flatten(1, 2)

        return self.memo(("table", lattice), build)

    def energies(self, lattice: Lattice) -> Tensor:
        """Each point's squared norm, as the mean over transmit antennas: [B, points]."""
        return self.memo(
            ("energies", lattice), lambda: energy(self.table(lattice)).mean(-1).clamp_min(1e-12)
        )

    def correlate(self, lattice: Lattice, vectors: Tensor) -> Tensor:
        """atomᴴ · vector for `vectors` [B, K, R]: [B, K, points, tx]."""
        table = self.table(lattice)
        matched = product(vectors.conj(), table.flatten(1, 2).mT).conj().resolve_conj()
        return matched.unflatten(-1, table.shape[1:3])

    def lookup(
        self, key: Hashable, count: int, index: Tensor, compute: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """`compute(index)` for `index` [B, K] below `count`, from a table where one pays."""
        if not self.is_shared or count * self.size > _LARGEST_TABLE:
            return compute(index)
        table = self.memo(key, lambda: compute(torch.arange(count, device=index.device)[None])[0])
        return table.index_select(0, index.flatten()).unflatten(0, index.shape)

    def pick(self, lattice: Lattice, index: Tensor) -> Tensor:
        """The atoms [B, K, tx, R] of the points `index` [B, K]."""
        return self.lookup(
            ("pick", lattice), lattice.size, index, lambda i: self.atoms(*lattice.positions(i))
        )

    def with_slopes(self, delay: Tensor, doppler: Tensor) -> Tensor:
        """Atoms and their derivatives by delay and by Doppler, [B, 3, P, tx, R], from [B, P]."""
        step = 1e-6 if self.like.dtype == torch.complex128 else 2e-3
        atoms = self.atoms(
            torch.stack([delay, delay + step, delay], 1),
            torch.stack([doppler, doppler, doppler + step], 1),
        )
        atoms[:, 1:] -= atoms[:, :1]
        atoms[:, 1:] *= 1 / step
        return atoms

    def local_model(self, delay: Tensor, doppler: Tensor) -> Tensor:
        """`with_slopes` for a search that refits the gains, and so ignores each atom's phase."""
        return self.with_slopes(delay, doppler)

    def narrowed(self, spread: Spread, slack: float) -> "tuple[Dictionary, Tensor] | None":
        """A smaller dictionary that holds within `slack` bins of `spread`, if there is one.

        It comes with the map [R, fewer] from this dictionary's coordinates to its own.
        """
        return None


def product(vectors: Tensor, matrix: Tensor) -> Tensor:
    """[B, K, R] @ [B or 1, R, S]. A shared matrix makes it one large product, which is faster."""
    return vectors @ (matrix[0] if len(matrix) == 1 else matrix)


def principal_basis(vectors: Tensor, loss: float) -> Tensor:
    """Orthonormal columns [B, R, rank] that keep all but the share `loss` of rows [B, K, R].

    Rows times the basis are coordinates. Columns past a frame's own rank are zero. The gradient
    follows the subspace as a whole, so it is right for whatever does not depend on the axes in it.
    """
    vectors = vectors.to(torch.complex128)
    if vectors.requires_grad:
        basis = principal_basis(vectors.detach(), loss)
        return basis + _turn(vectors, basis)
    is_wide = vectors.shape[1] < vectors.shape[2]
    values, basis = torch.linalg.eigh(vectors @ vectors.mH if is_wide else vectors.mH @ vectors)
    values = values.clamp_min(1e-300)
    keep = values.cumsum(-1) > loss * values.sum(-1, keepdim=True)
    rank = keep.shape[-1] if keep.is_meta else int(keep.sum(-1).max())
    basis = (basis * keep[:, None])[..., -rank:]
    if is_wide:
        basis = vectors.mH @ basis * values[:, None, -rank:].rsqrt()
    return basis.flip(-1)


def _turn(vectors: Tensor, basis: Tensor) -> Tensor:
    """Zero, with the gradient of the `principal_basis` of `vectors` V.

    An eigenvector qᵢ of A = VᴴV turns towards each dropped one by qⱼᴴ · dA · qᵢ / (λᵢ − λⱼ).
    """
    fixed, change = vectors.detach(), vectors - vectors.detach()
    gradient = change.mH @ (fixed @ basis) + fixed.mH @ (change @ basis)
    kept = energy((fixed @ basis).mT)[:, None].clamp_min(1e-300)
    _, singular, axes = torch.linalg.svd(fixed, full_matrices=False)
    rank = energy(basis, 2).round()[:, None]
    is_dropped = torch.arange(singular.shape[-1], device=rank.device) >= rank
    gap = (kept - singular[..., None].square()).clamp_min(1e-300)
    along = axes @ gradient
    # Outside the rows' span, λⱼ = 0.
    outside = (gradient - axes.mH @ along) / kept
    return axes.mH @ (along * (is_dropped[..., None] / gap)) + outside


@dataclass(frozen=True)
class Measurement:
    """values[b, r] = Σ_{t, p} gain[b, r, t, p] · atom_p[t] + white noise.

    Attributes:
        values: [B, rx, R], for a pilot of unit energy.
        noise: [B], the variance of one coordinate. It is above zero.
    """

    dictionary: Dictionary
    values: Tensor
    noise: Tensor

    @classmethod
    def of(cls, dictionary: Dictionary, values: Tensor, noise: Tensor) -> "Measurement":
        """The measurement whose noise also covers the dictionary's own error."""
        floor = dictionary.error * energy(values.detach()).mean(-1) + 1e-15
        return cls(dictionary, values, noise.maximum(floor))

    @property
    def noisy_coordinates(self) -> float:
        """The energy that noise of unit variance brings to all receive antennas together."""
        _, rx, coordinates = self.values.shape
        return rx * (self.dictionary.noisy_coordinates or coordinates)

    def narrowed(self, spread: Spread, slack: float) -> "Measurement":
        """This measurement in fewer coordinates, for paths within `slack` bins of `spread`."""
        found = self.dictionary.narrowed(spread, slack)
        return self if found is None else Measurement(found[0], self.values @ found[1], self.noise)

    def with_atoms(self, delay: Tensor, doppler: Tensor) -> tuple[Tensor, Tensor]:
        """The atoms [B or 1, P, tx, R'] of fixed points [1, P], and the values [B, rx, R'].

        The points may lie far beyond the spread. Their atoms then get further coordinates, in which
        no path of the spread shows and the values are zero. Without those, a fit could put any
        amount of error there.
        """
        dictionary = self.dictionary

        def build() -> Tensor:
            atoms = dictionary.atoms(delay, doppler, anywhere=True)
            rest = dictionary.unmeasured(delay, doppler)
            return atoms if rest is None else torch.cat([atoms, rest.to(atoms)], -1)

        if dictionary.memo.tracks_gradients or delay.is_meta or not dictionary.is_shared:
            atoms = build()
        else:
            key = tuple(x.numpy(force=True).tobytes() for x in (delay, doppler))
            atoms = dictionary.memo("fixed points", lambda: Memo(_POINT_SETS_KEPT))(key, build)
        more = atoms.shape[-1] - self.values.shape[-1]
        return atoms, torch.nn.functional.pad(self.values, (0, more))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, frames: Tensor | slice) -> "Measurement":
        return Measurement(self.dictionary.select(frames), self.values[frames], self.noise[frames])
