"""Brings what an earlier release recorded up to today's format and options."""

import copy
from typing import Any

import numpy as np

_STEADY = {"doppler_rate": 0.0, "lifetime": None}
# The options that shipped classes have gained since the first release, with the defaults that keep
# their earlier behaviour. A test holds this to the classes themselves.
GAINED_OPTIONS: dict[str, dict[str, Any]] = {
    "CRLB": {"knows_data": None},
    "Genie": {"knows_data": None, "knows_angles": False},
    "Detection": {"guess": None, "prior": None, "layout": None},
    "Draw": {"shared_doppler": 0.0, "steering": None},
    "EP": {"tolerance": None},
    "LDPC": {"schedule": "flooding"},
    "OMP": {"ridge": 0.0},
    "RGOMP": {"ridge": 0.0},
    "DelayProfile": {"rays": 1, "shared_doppler": 0.0, **_STEADY},
    "PathList": {
        "frame": None,
        "consecutive": True,
        "doppler_rate": 0.0,
        "carrier": None,
        "passband": None,
    },
    "RandomPaths": {"min_doppler": None, **_STEADY},
    **dict.fromkeys(("Aeronautical", "FixedPaths", "Mixture"), _STEADY),
}
_USES_DATA_IN_FORMAT_1 = ("DataAided",)
_FORMAT_1 = [
    *(("frame", "<i8"), ("identity", "<i8"), ("nmse", "<f8"), ("ber", "<i4"), ("ser", "<i4")),
    *(("estimate_seconds", "<f4"), ("detect_seconds", "<f4"), ("failed", "?")),
]
_FORMAT_2 = [*_FORMAT_1, *((name, "<f4") for name in ("outside", "rate", "bler", "coded_ber"))]
Totals = dict[str, float]  # by the name of an error rate, how many of what it counts a frame has


def old_scores(packed: bytes, count: int, totals: Totals, has_bits: bool) -> dict[str, Any]:
    """The fields of `count` frames of format 1 or 2, which their size tells apart."""
    is_second = len(packed) == count * np.dtype(_FORMAT_2).itemsize
    frames = np.frombuffer(packed, np.dtype(_FORMAT_2 if is_second else _FORMAT_1))
    fields = {"outside": np.nan} | {name: frames[name] for name in frames.dtype.names or ()}
    for name, total in totals.items():
        if name in fields:
            fields[name] = np.asarray(fields[name], float) / total
    of_bits = ("rate", *totals)
    return {name: values for name, values in fields.items() if has_bits or name not in of_bits}


def with_gained_options(recorded: Any) -> Any:
    """Options that a class has gained take their defaults, which keep its earlier behaviour."""
    if not isinstance(recorded, dict):
        return recorded
    found = {name: with_gained_options(value) for name, value in recorded.items()}
    return found if "source" in found else GAINED_OPTIONS.get(found.get("class", ""), {}) | found


def upgraded_frames(settings: dict[str, Any]) -> dict[str, Any]:
    """What identifies frames, as today's release would record it."""
    settings = copy.deepcopy(settings)
    # Format 1 kept a mixture's parts beside it, under "channel.channels.0" and so on.
    for name in sorted((name for name in settings if ".channels." in name), key=len, reverse=True):
        parent, _, index = name.rpartition(".channels.")
        if not isinstance(settings[parent]["channels"], dict):
            settings[parent]["channels"] = {}
        settings[parent]["channels"][index] = settings.pop(name)
    return with_gained_options(settings)


def _from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    for label, facts in stored["facts"]["methods"].items():
        training = {
            name: facts.pop(name) for name in list(facts) if name not in ("kind", "parameters")
        }
        facts["training"] = training or None
        method = stored["methods"].get(f"estimators.{label}", {})
        uses_data = "source" in method or method.get("class") in (None, *_USES_DATA_IN_FORMAT_1)
        if facts["kind"] == "bound":
            uses_data = stored["about"]["embedded"]
        facts["uses"] = "data" if uses_data else "pilot"
    return stored | {"started_with": stored["provenance"]["version"], "corrections": 0}


def upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """The contents of a `run.json` of any format, as today's release would write them."""
    if stored["format_version"] == 1:
        stored = _from_format_1(stored)
    return stored | {
        "settings": upgraded_frames(stored["settings"]),
        "methods": with_gained_options(stored["methods"]),
    }
