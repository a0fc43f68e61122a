"""Brings what an earlier release recorded up to today's format and options."""

import copy
from importlib import import_module
from typing import Any

from otfs_torch.runtime.options import plain_defaults

# Looked up by name, so that reading results does not depend on the packages that score them.
_HOMES = ("estimators", "detectors", "fading", "benchmark")


def _shipped_class(name: str) -> type | None:
    homes = (import_module(f"otfs_torch.{home}") for home in _HOMES)
    return next((getattr(home, name) for home in homes if name in home.__all__), None)


def with_gained_options(recorded: Any) -> Any:
    """Options that a class has gained take their defaults, which keep its earlier behaviour."""
    if not isinstance(recorded, dict):
        return recorded
    found = {name: with_gained_options(value) for name, value in recorded.items()}
    kind = _shipped_class(found["class"]) if "class" in found and "source" not in found else None
    return plain_defaults(kind) | found if kind else found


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
    for label, own in stored["facts"]["methods"].items():
        training = {name: own.pop(name) for name in list(own) if name not in ("kind", "parameters")}
        own["training"] = training or None
        kind = _shipped_class(stored["methods"].get(f"estimators.{label}", {}).get("class", ""))
        uses_data = getattr(kind, "uses_data", True)
        if own["kind"] == "bound":
            uses_data = stored["about"]["embedded"]
        own["uses"] = "data" if uses_data else "pilot"
    return stored | {"started_with": stored["provenance"]["version"], "corrections": 0}


def upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """The contents of a `run.json` of any format."""
    if stored["format_version"] == 1:
        stored = _from_format_1(stored)
    return stored | {
        "settings": upgraded_frames(stored["settings"]),
        "methods": with_gained_options(stored["methods"]),
    }
