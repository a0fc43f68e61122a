"""One look for each estimator, the same in every figure and distinct in greyscale."""

import zlib
from collections.abc import Iterable
from typing import Any

RC: dict[Any, Any] = {
    "figure.constrained_layout.use": True,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e3e3e3",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 5,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # labels are users' text
}

# Colour, marker, and whether the marker is filled. No two share both of the last.
_ESTIMATORS = {
    "model_free": ("#8c6d31", "v", True),
    "model_dependent": ("#cc79a7", "^", True),
    "hybrid": ("#e69f00", "s", True),
    "mmle": ("#009e73", "D", True),
    "mmle_tuned": ("#00573f", "D", False),
    "tse": ("#7fb800", "d", False),
    "threshold": ("#8c6d31", "<", False),
    "omp": ("#cc79a7", ">", True),
    "omp_fine": ("#882255", ">", False),
    "omp_ignoring_squint": ("#e69f00", "s", False),
    "rg_omp": ("#882255", "p", True),
    "wiener": ("#56b4e9", "P", True),
    "bem": ("#117733", "H", False),
    "sbl": ("#0072b2", "o", True),
    "rg_bl": ("#332288", "h", True),
    "offgrid_sbl": ("#332288", "o", False),
    "focuss": ("#009e73", "h", False),
    "path_by_path": ("#44aa99", "<", True),
    "data_aided": ("#aa4499", "p", False),
    "data_aided_newton": ("#6a3d9a", "X", False),
    "newton": ("#6a3d9a", "X", True),
    "tracker": ("#000075", "d", True),
    "turbo": ("#aa4499", "^", False),
    "joint": ("#882255", "v", True),
    "ls": ("#8c6d31", "v", False),
    "fusion": ("#d55e00", "H", True),
    "unrolled_newton": ("#67001f", "8", False),
    "unrolled_sbl": ("#d7191c", "*", True),
    "unrolled_mmle": ("#a50f15", "*", False),
    "learned_hybrid": ("#f4631e", "P", False),
    "matched_filter": ("#555555", "1", True),
    "cnn": ("#b15928", "2", True),
    "cnn_gaussian": ("#b15928", "3", True),
    "transformer": ("#e7298a", "8", True),
    "learned_pilot": ("#1b7837", "4", True),
    "ignore_squint": ("#555555", "x", True),
    "closed_form": ("#555555", "+", True),
}
# For figures in which one estimator has a curve with each detector.
_DETECTORS = {
    "detector lmmse": ("#0072b2", "o", True),
    "detector ep": ("#009e73", "s", True),
    "detector turbo_ep": ("#d55e00", "^", True),
    "detector uamp": ("#e69f00", "D", True),
    "detector unrolled_ep": ("#67001f", "*", True),
    "detector tf_lmmse": ("#56b4e9", "P", True),
    "detector mrc": ("#8c6d31", "v", True),
    "detector mp": ("#6a3d9a", "X", True),
}
_LINES = {
    "perfect": ("#000000", "-"),
    "crlb": ("#000000", "--"),
    "crlb_pilot": ("#000000", (0, (8, 2))),
    "crlb_data": ("#999999", "--"),
    "genie": ("#666666", ":"),
    "genie_pilot": ("#666666", "-."),
    "genie_data": ("#999999", "-."),
    "bayes": ("#67001f", ":"),
    "genie_angles": ("#000000", ":"),
}
_SPARE_COLOURS = ("#117733", "#cc6677", "#004488", "#997700", "#994455", "#33aabb", "#ee7733")
_SPARE_MARKERS = ("v", "^", "d", "X", "H", "8", "1", "2", "3", "4", "|")
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


def styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Line properties for each label. An unknown label's colour follows from its text, if free."""
    found: dict[str, dict[str, Any]] = {}
    strangers = 0
    for label in dict.fromkeys(labels):
        if label in _LINES:
            found[label] = {"color": _LINES[label][0], "linestyle": _LINES[label][1], "zorder": 1.9}
            continue
        if known := _ESTIMATORS.get(label) or _DETECTORS.get(label):
            colour, marker, is_filled = known
        else:
            first = zlib.crc32(label.encode()) % len(_SPARE_COLOURS)
            taken = [look["color"] for look in found.values()]
            colour = min(_SPARE_COLOURS[first:] + _SPARE_COLOURS[:first], key=taken.count)
            marker, is_filled = _SPARE_MARKERS[strangers % len(_SPARE_MARKERS)], False
            strangers += 1
        found[label] = {
            "color": colour,
            "marker": marker,
            "markerfacecolor": colour if is_filled else "white",
            "markersize": 8 if marker == "*" else 5,
        }
    return found
