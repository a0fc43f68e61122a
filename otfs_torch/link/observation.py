"""What a receiver sees."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.core.grid import check_frames
from otfs_torch.linalg.tensors import any_true, complex_dtype, power
from otfs_torch.link.layout import Layout
from otfs_torch.link.link import Link


@dataclass(frozen=True)
class Timing:
    """What a receiver knows of when a data frame was sent.

    Attributes:
        elapsed: seconds since the sequence's previous data frame; zero for its first.
        pilot_age: seconds since the latest pilot.
        has_pilot: whether that pilot came with this frame. If not, `seen.pilot` is zero.
    """

    elapsed: float = 0.0
    pilot_age: float = 0.0
    has_pilot: bool = True


@dataclass(frozen=True, eq=False)
class Observation:
    """Received frames, and what a receiver knows of how they were sent.

    Attributes:
        pilot: the received pilot frame [..., M, N], or time-frequency block [..., M, N_p]. With
            antennas, [..., rx, M, N].
        data: the received data frame, if any. In an embedded frame it is `pilot` itself.
        noise_var: the noise variance of one bin, against data symbols of unit energy.
        pilot_energy: the pilot's sent energy, for each transmit antenna.
        timing: when the data and the latest pilot were sent. By default no time passes.
        layout: the `Layout` that the data frame was sent with, or None for that of the method's own
            link. It differs from the link's in a frame without a pilot, where the pilot's bins
            carry data, and behind a learned pilot. Detectors read the frame by this layout.

    `noise_var` and `pilot_energy` are numbers, or tensors with one value a frame.

    Example:
        >>> import otfs_torch as ot
        >>> frames = ot.benchmark.Experiment("zak_hybrid").simulator.draw(2)
        >>> frames.observe(pilot_snr_db=20, data_snr_db=10).noise_var
        tensor([0.1000, 0.1000])
    """

    pilot: Tensor
    data: Tensor | None = None
    noise_var: float | Tensor = field(kw_only=True)
    pilot_energy: float | Tensor = field(kw_only=True)
    timing: Timing = field(default=Timing(), kw_only=True)
    layout: Layout | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for level in ("noise_var", "pilot_energy"):
            if isinstance(getattr(self, level), np.ndarray | list | tuple):
                object.__setattr__(self, level, torch.as_tensor(np.asarray(getattr(self, level))))
        if not isinstance(self.noise_var, Tensor):
            checks.number("noise_var", self.noise_var, 0)
        elif any_true(~(self.noise_var >= 0)):
            raise ValueError("noise_var must be at least 0 in every frame.")
        if not isinstance(self.pilot_energy, Tensor):
            checks.positive("pilot_energy", self.pilot_energy)
        elif any_true(~(self.pilot_energy > 0)):
            raise ValueError("pilot_energy must be above zero in every frame.")

    def of_frames(self, frames: slice | Tensor) -> "Observation":
        """Some frames, picked along the first axis."""
        parts: dict[str, Any] = {name: x[frames] for name, x in tensors_of(self).items() if x.ndim}
        return replace(self, **parts)


def tensors_of(seen: Observation) -> dict[str, Tensor]:
    """The frames and the levels of `seen` that are tensors, by name."""
    return {name: value for name, value in vars(seen).items() if isinstance(value, Tensor)}


def layout_of(link: Link, seen: Observation) -> Layout:
    """The layout by which to read the data frames of `seen`: that of `link`, wherever it serves."""
    own, sent = link.layout, getattr(seen, "layout", None)
    if sent is None or sent is own or sent.data_mask.shape != own.data_mask.shape:
        return own
    if sent.shares_frame != own.shares_frame or not torch.equal(sent.data_mask, own.data_mask):
        return sent
    # A pilot among the data is cancelled, and a gradient to it must pass that step too.
    lacks_gradient = sent.pilot.requires_grad and not own.pilot.requires_grad
    is_other_pilot = lacks_gradient or not torch.equal(sent.pilot, own.pilot)
    return sent if sent.shares_frame and is_other_pilot else own


@dataclass(frozen=True)
class Received:
    """A checked frame of an observation, in delay-Doppler and with its antenna axis.

    Attributes:
        frames: [..., rx, M, columns].
        noise_var, pilot_energy: [...].
    """

    frames: Tensor
    noise_var: Tensor
    pilot_energy: Tensor

    @classmethod
    def pilot(cls, link: Link, seen: Observation) -> "Received":
        received = cls._of(link, seen, "pilot", link.layout.waveform.grid.shape)
        return replace(received, frames=link.layout.as_frames(received.frames))

    @classmethod
    def data(cls, link: Link, seen: Observation) -> "Received":
        if seen.data is None and not layout_of(link, seen).shares_frame:
            raise ValueError("The observation has no data frame. Pass it as Observation(data=…).")
        return cls._of(link, seen, "pilot" if seen.data is None else "data", link.grid.shape)

    @classmethod
    def _of(cls, link: Link, seen: Observation, name: str, shape: tuple[int, int]) -> "Received":
        if not isinstance(seen, Observation):
            raise TypeError(f"An Observation was expected, not {type(seen).__name__}.")
        frames = getattr(seen, name)
        check_frames(name, frames, (link.rx_antennas, *shape) if link.has_antennas else shape)
        frames = frames.to(complex_dtype(frames.dtype)).resolve_conj()
        frames = frames if link.has_antennas else frames[..., None, :, :]
        batch = frames.shape[:-3]

        def per_frame(level: str) -> Tensor:
            value = getattr(seen, level)
            value = torch.as_tensor(value, dtype=frames.dtype.to_real(), device=frames.device)
            try:
                return value.expand(batch)
            except RuntimeError:
                raise ValueError(
                    f"{level} has shape {list(value.shape)}. Give one number, or one value for "
                    f"each of the {list(batch)} frames."
                ) from None

        return cls(frames, per_frame("noise_var"), per_frame("pilot_energy"))

    @property
    def batch_shape(self) -> torch.Size:
        return self.frames.shape[:-3]

    @property
    def pilot_amplitude(self) -> Tensor:
        """√pilot_energy as [..., 1, 1, 1]."""
        return self.pilot_energy.sqrt()[..., None, None, None]

    def power_on_data(self, layout: Layout) -> Tensor:
        """The mean power [...] of the bins in which `layout` sends data, noise included."""
        return power(layout.on_data(self.frames.detach())).mean((-2, -1))

    def flat(self) -> "Received":
        """These frames and levels with exactly one batch axis."""
        frames = self.frames.reshape(-1, *self.frames.shape[-3:])
        return Received(frames, self.noise_var.reshape(-1), self.pilot_energy.reshape(-1))


def with_one_batch_axis(link: Link, seen: Observation) -> Observation:
    """`seen` with its leading axes flattened, and its levels as one value a frame."""
    levels, axes = Received.pilot(link, seen).flat(), 3 if link.has_antennas else 2
    pilot = seen.pilot.reshape(-1, *seen.pilot.shape[-axes:])
    data = None if seen.data is None else seen.data.reshape(-1, *seen.data.shape[-axes:])
    noise_var, pilot_energy = levels.noise_var, levels.pilot_energy
    return replace(seen, pilot=pilot, data=data, noise_var=noise_var, pilot_energy=pilot_energy)
