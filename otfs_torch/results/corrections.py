"""Wrong results that were mended. A folder scored before one has those rows scored again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from otfs_torch.core.records import flattened


@dataclass(frozen=True)
class Correction:
    """A change to the figures of `classes`, in the runs whose flat settings meet `when`.

    A user's own class counts too, since it may be built on a corrected one.
    """

    reason: str
    classes: tuple[str, ...]
    when: Callable[[Mapping[str, Any]], bool]

    def applies(self, method: Mapping[str, Any], settings: Mapping[str, Any]) -> bool:
        """Whether the recorded `method`, or one that it wraps, is affected."""
        own = {(key.rpartition(".")[2], str(value)) for key, value in flattened(method).items()}
        is_named = any(key == "source" or (key == "class" and x in self.classes) for key, x in own)
        return is_named and self.when(flattened(settings))


def _dopplers_wrap(settings: Mapping[str, Any]) -> bool:
    width = (settings["max_doppler"] - settings["min_doppler"]) / settings["grid.spacing"]
    return settings["pilots"] != "Block" and width >= 1 - 1 / max(settings["grid.doppler_bins"], 2)


# Add at the end only: a folder records how many of these it has.
CORRECTIONS = (
    Correction(
        "it took data that leaks into the pilot for paths once the noise was low.",
        ("Wiener", "SBL", "RGBL", "FOCUSS", "OffGridSBL", "Newton", "UnrolledSBL"),
        lambda settings: settings.get("pilots") == "Embedded",
    ),
    Correction(
        "it could give a Doppler's alias, one subcarrier away.",
        ("Newton", "MMLE", "TSE", "UnrolledMMLE", "PathByPath", "OffGridSBL", "DataAided"),
        _dopplers_wrap,
    ),
)
