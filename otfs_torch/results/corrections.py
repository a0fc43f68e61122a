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


# Add at the end only: a folder records how many of these it has.
CORRECTIONS: tuple[Correction, ...] = ()
