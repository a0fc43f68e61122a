"""What a simulated receiver takes the noise for."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received
from otfs_torch.receivers.levels import Calibration
from otfs_torch.runtime import checks


@dataclass(frozen=True)
class NoiseLevel:
    """`noise` is "known", or "estimated" from each frame. `noise_error_db` then overstates it.

    `link` is the receiver's, where that expects another spread than the frames' own.
    """

    noise: str = "known"
    noise_error_db: float = 0.0
    link: Link | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        checks.choice("noise", self.noise, ("known", "estimated"))
        checks.number("noise_error_db", self.noise_error_db, -100, 100)

    def __bool__(self) -> bool:
        """Whether it differs from the truth."""
        return self != NoiseLevel()

    def describe(self) -> dict[str, object]:
        """For a run's record."""
        found = {"receiver.noise": self.noise, "receiver.noise_error_db": self.noise_error_db}
        return found if self else {}

    def variance(self, link: Link, seen: Observation) -> Tensor:
        """Each frame's [B]. An estimate reads the pilot's frame, and covers distortion too."""
        found = Received.pilot(link, seen).noise_var
        if self.noise == "estimated":
            found = estimated_noise(link, seen)
        return found * 10 ** (self.noise_error_db / 10)


@torch.no_grad()
def estimated_noise(link: Link, seen: Observation) -> Tensor:
    received = Received.pilot(link, seen)
    calibration = Calibration(link, link.layout.as_seen(received.frames), None)
    found = calibration.calibrate(None, received.pilot_energy)
    return found.seen.noise_var * found.scale.square()
