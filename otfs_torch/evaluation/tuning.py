"""The one search that tunes every method's options on validation frames.

Each option in turn tries its listed values, twice over, for the lowest mean NMSE in dB. A value is
taken only if a paired test finds it better.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from otfs_torch.arguments.checks import NotApplicableError
from otfs_torch.results.statistics import ratio_db

Options = dict[str, Any]
Space = list[list[Options]]  # for each option, or for several that move together, the candidates
_LEVEL = 0.2  # two-sided: taking a value that is no better costs little
_WORTH_DB = 0.05


def _each(name: str, *values: Any) -> list[Options]:
    return [{name: value} for value in values]


def _grids(*values: int | None) -> list[Options]:
    return [{"delay_oversampling": n, "doppler_oversampling": n} for n in values]


def _basis(basis: str, oversampling: int = 2, spare_sequences: int = 2) -> Options:
    return {"basis": basis, "oversampling": oversampling, "spare_sequences": spare_sequences}


_GRIDS = _grids(1, None)
_PURSUIT = [_each("margin", 0.0, 1.5, 3.5, 6.0), _each("ridge", 0.0, 1.0, 8.0, 64.0)]
_SBL = [_GRIDS, _each("noise_scale", 1.0, 1.5, 3.0, 8.0), _each("iterations", 10, 20)]
_STOP = [_each("noise_stop", 0.0, 6.0, 10.0), _each("tolerance", 1e-4, 1e-5)]
# `mmle` and `data_aided` stay as their papers print them, beside tuned rows.
SEARCH: dict[str, Space] = {
    "threshold": [_each("sigmas", 1.0, 2.0, 3.0, 4.0), _each("region", "spread", "frame")],
    "omp": _PURSUIT,
    "omp_fine": [_grids(4, 2), *_PURSUIT],
    "omp_ignoring_squint": _PURSUIT,
    "rg_omp": _PURSUIT,
    "wiener": [_GRIDS],
    "bem": [
        [
            *(_basis("exponential", oversampling=x) for x in (1, 2, 4)),
            *(_basis("slepian", spare_sequences=x) for x in (0, 2, 4)),
        ],
        _each("spare_taps", 0, 1, 2, 4, 8),
        _each("ridge", 0.0, 1.0, 8.0, 64.0),
    ],
    "sbl": _SBL,
    "rg_bl": _SBL,
    "focuss": [_GRIDS, _each("norm", 0.1, 0.8), _each("regularisation", 0.5, 1.0, 1.5, 3.0)],
    "offgrid_sbl": [_each("max_paths", 8, 24, 48), _each("sparsity", 0.01, 100.0)],
    "mmle_tuned": [*_STOP, _each("max_paths", 15, 40)],
    "tse": [*_STOP, _each("max_paths", 15, 40)],
    "path_by_path": [_each("tolerance", 5.0, 10.0, 20.0), _each("max_paths", 15, 30)],
    "newton": [_each("margin", 1.0, 2.0, 3.5, 6.0)],
}


def space_of(values: Mapping[str, Sequence[Any]]) -> Space:
    """The space in which each option takes its listed `values`."""
    if not isinstance(values, Mapping):
        raise TypeError(f"search={values} must give each option's values, as search.ridge=[1,10].")
    for name, listed in values.items():
        if not isinstance(listed, list | tuple):
            raise TypeError(f"search.{name}={listed} must be a list of values, such as [1,10].")
    return [_each(name, *listed) for name, listed in values.items()]


def is_better(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether the NMSEs `one` [points, frames] are surely and usefully below `other`."""
    scale = other.mean(1, keepdims=True)
    gain = -10 * np.log10(one.mean(1) / other.mean(1)).mean()
    gap = ratio_db((one / scale).sum(0), (other / scale).sum(0), _LEVEL)
    return bool(gain > _WORTH_DB and gap.high < 0)


def search(space: Space, errors: Callable[[Options], np.ndarray], start: Options) -> Options:
    """The changes to the options `start` that do best. `errors` gives NMSEs [points, frames]."""
    tried: dict[str, np.ndarray] = {}

    def known(changes: Options) -> np.ndarray:
        if (key := repr(sorted((start | changes).items()))) not in tried:
            tried[key] = errors(start | changes)
        return tried[key]

    best: Options = {}
    for candidate in (x for option in 2 * space for x in option):
        with suppress(NotApplicableError):
            if is_better(known(best | candidate), known(best)):
                best |= candidate
    return best


def without(space: Space, fixed: set[str]) -> Space:
    """`space` less the candidates that would change an option in `fixed`."""
    return [[x for x in option if not fixed & x.keys()] for option in space]
