"""Trained models on disk: a name, plain options and weights, and never code."""

import hashlib
import io
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch.core.records import atomic, check_version, differences
from otfs_torch.estimators import LearnedHybrid, UnrolledMMLE, UnrolledSBL
from otfs_torch.link.link import Link

FORMAT_VERSION = 1
_MODELS = {kind.__name__: kind for kind in (UnrolledSBL, UnrolledMMLE, LearnedHybrid)}
_SPREAD = ("max_delay", "max_doppler", "min_doppler")


def save_tensors(values: dict[str, Any], file: Path) -> None:
    """`torch.save`, atomic, and by way of memory so that a full disk is a plain `OSError`."""
    buffer = io.BytesIO()
    torch.save(values, buffer)
    with atomic(file) as partial:
        partial.write_bytes(buffer.getvalue())


@dataclass(frozen=True)
class Checkpoint:
    """What `model.ckpt` holds.

    Attributes:
        name: the model's label on a board.
        model: its class's bare name, which is looked up and never imported.
        is_builtin: whether that class is this package's.
        link: `Link.describe()` of the link that it was trained for.
        training: `trained_on`, `trained_snr_db` and `training_seconds`.
    """

    name: str
    model: str
    is_builtin: bool
    options: dict[str, Any]
    link: dict[str, Any]
    training: dict[str, Any]
    state_dict: dict[str, Tensor]
    format_version: int = FORMAT_VERSION

    @classmethod
    def of(
        cls, name: str, model: nn.Module, options: dict[str, Any], link: Link, **training: Any
    ) -> "Checkpoint":
        kind = type(model)
        weights = {key: value.cpu() for key, value in model.state_dict().items()}
        is_builtin = kind in _MODELS.values()
        return cls(name, kind.__name__, is_builtin, options, link.describe(), training, weights)

    def save(self, file: Path) -> None:
        save_tensors(asdict(self), file)

    @classmethod
    def read(cls, file: Path) -> "Checkpoint":
        if not file.is_file():
            raise FileNotFoundError(f"The checkpoint {file} does not exist. Name a model.ckpt.")
        try:
            stored = torch.load(file, map_location="cpu", weights_only=True)
            version = stored.get("format_version")
        except Exception:
            raise ValueError(
                f"{file} is cut off, or holds more than weights and plain values. Name a "
                "model.ckpt that training wrote."
            ) from None
        check_version(file, version, FORMAT_VERSION, "a checkpoint")
        return cls(**stored)

    @property
    def digest(self) -> str:
        """A short hash of the weights."""
        weights = (
            value.contiguous().flatten().view(torch.uint8) for value in self.state_dict.values()
        )
        return hashlib.sha256(b"".join(w.numpy().tobytes() for w in weights)).hexdigest()[:16]

    def other_spread(self, link: Link) -> str:
        """A warning if `link` has another spread than the model was trained for, else nothing."""
        wanted = link.describe()
        changed = differences(*({name: x[name] for name in _SPREAD} for x in (self.link, wanted)))
        return changed and f"trained for another link, whose spread it still searches: {changed}"

    def build(self, file: Path, link: Link, model_class: type | None) -> nn.Module:
        """The trained model on `link`, which may differ only in its spread and constellation."""
        free = dict.fromkeys((*_SPREAD, "qam"))
        if changed := differences(self.link | free, link.describe() | free):
            raise ValueError(
                f"{file} was trained for another link: {changed}. Use those settings, or retrain."
            )
        kind = _MODELS.get(self.model) if self.is_builtin else model_class
        if kind is None or kind.__name__ != self.model:
            raise ValueError(
                f"{file} holds weights for the class {self.model}, which is not in otfs-torch. "
                f"Name it again: model._target_=my_file.{self.model}, or model_class in Python."
            )
        own = replace(link, **{name: self.link[name] for name in _SPREAD})
        if not torch.equal(own.data_mask, link.data_mask):
            raise ValueError(f"{file} was {self.other_spread(link)}. That changes the guard too.")
        with torch.random.fork_rng(devices=[]):
            model = kind(own if self.other_spread(link) else link, **self.options)
        try:
            model.load_state_dict(self.state_dict)
        except RuntimeError:
            raise ValueError(f"{file} does not fit {self.model} as it is defined now.") from None
        return model.eval()


def load_model(file: str | Path, link: Link, model_class: type | None = None) -> nn.Module:
    """The estimator in the checkpoint `file`, for `link`.

    `model_class` is needed for a class of your own. Another grid, waveform, pilot layout or
    antenna count is refused; another spread gives a warning.
    """
    checkpoint = Checkpoint.read(Path(file))
    model = checkpoint.build(Path(file), link, model_class)
    if warning := checkpoint.other_spread(link):
        warnings.warn(f"{file} was {warning}.", stacklevel=2)
    return model
