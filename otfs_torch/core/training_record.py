"""What is known of how a model was trained."""

from dataclasses import dataclass

_ATTRIBUTE = "training_record"


@dataclass(frozen=True)
class TrainingRecord:
    """Training and loading leave one on a model, and boards and checkpoints read it.

    Attributes:
        trained_on: the name of the channel model.
        trained_snr_db: the range [low, high] of pilot SNRs, if it is known.
        note: a warning for its rows.
        file: the checkpoint that it came from.
    """

    trained_on: str = "unknown frames"
    trained_snr_db: list[float] | None = None
    training_seconds: float | None = None
    note: str = ""
    file: str | None = None

    def attach(self, model: object) -> None:
        setattr(model, _ATTRIBUTE, self)


def training_record(model: object) -> TrainingRecord | None:
    """The record on `model`, if it has been trained or loaded."""
    found = getattr(model, _ATTRIBUTE, None)
    return found if isinstance(found, TrainingRecord) else None
