"""The base classes of estimators and receivers, and their default `receive`."""

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from otfs_torch.arguments.checks import NotApplicableError
from otfs_torch.arguments.options import RemembersOptions, first_to_define
from otfs_torch.contract.reception import Reception, as_reception
from otfs_torch.core.channel import Channel
from otfs_torch.legacy import has_receive
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Timing, layout_of
from otfs_torch.link.pilots import Learned


class Method(RemembersOptions, nn.Module):
    """What estimators and whole receivers share."""

    uses_data = True
    told = ""
    has_memory = False
    _batch_divisor = 1  # a board's batch shrinks by this, for a method that needs more memory

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A `receive` may keep anything in its state, unless its own class says that it does not.
        if "has_memory" not in first_to_define(cls, "receive", "has_memory") and has_receive(cls):
            cls.has_memory = True

    def __init__(self, link: Link) -> None:
        super().__init__()
        if not isinstance(link, Link):
            raise TypeError(f"link must be a Link, not {type(link).__name__}.")
        self.link = link
        if isinstance(link.pilots, Learned):  # so that it is trained, saved and loaded with it
            self.pilots = link.pilots

    def receive(self, seen: Observation, state: Any) -> tuple[Reception, Any]:
        """What the method makes of one data frame of each sequence, and its state for the next.

        By default it calls `forward` at each pilot. An estimate that is made of paths is then
        carried to the data's time by its own Dopplers, and any other estimate stays as it is.

        Args:
            seen: the frames, with their `timing` and `layout`.
            state: what the previous call returned, or None at the sequences' first frame.
        """
        latest = _forward(self, seen) if seen.timing.has_pilot else _required(state)
        return latest.after(seen.timing.pilot_age), latest

    def _first_reception(self, seen: Observation) -> Reception:
        """The `forward` of a subclass that defines `receive` instead."""
        if not has_receive(type(self)) or type(self).receive in (Method.receive, Receiver.receive):
            name = type(self).__name__
            raise NotImplementedError(f"{name} must define forward(seen) or receive(seen, state).")
        return receive(self, seen, None)[0].after(-seen.timing.pilot_age)


def _required(state: Any) -> Any:
    if state is None:
        raise ValueError("A sequence must start with a pilot.")
    return state


def _forward(method: nn.Module, seen: Observation) -> Reception:
    found = method(seen)
    if isinstance(found, Channel) and (variance := getattr(method, "error_variance", None)):
        return Reception(found, error_var=partial(variance, seen))
    return as_reception(found)


def receive(method: Any, seen: Observation, state: Any) -> tuple[Reception, Any]:
    """`method.receive(seen, state)`, checked. Any module that maps `seen` to a channel will do."""
    if has_receive(type(method)):
        found = method.receive(seen, state)
    else:
        kinds = (x for x in type(method).__mro__ if "receive" in vars(x) and has_receive(x))
        found = next(kinds, Method).receive(method, seen, state)  # type: ignore[attr-defined]
    if not isinstance(found, tuple) or len(found) != 2:
        raise TypeError(f"its receive returned a {type(found).__name__}, not (reception, state)")
    reception = as_reception(found[0])
    if isinstance(method, Receiver) and not seen.timing.has_pilot:
        _require_all_bits(method, seen, reception)
    return reception, found[1]


def has_memory(method: object) -> bool:
    """Whether what `method` makes of a frame with a pilot may depend on earlier frames."""
    return bool(getattr(method, "has_memory", has_receive(type(method))))


class Estimator(Method):
    """The base of the estimators. A subclass defines `forward(seen) -> Channel`.

    One that follows a sequence of frames defines `receive(seen, state)` instead. A constructor
    raises `NotApplicableError` for a link that the method cannot run on.

    Attributes:
        link: what the receiver knows.
        uses_data: whether the estimate may depend on a data frame apart from the pilot's, or on
            the data SNR. If false, a sweep makes it once for each pilot SNR. Methods that use
            the data are ranked apart from those that do not.
        told: anything that it is told of the channel beyond the link, for its rows to show.
        has_memory: whether the estimate of a frame with a pilot may depend on earlier frames. It is
            true for a class that defines `receive`, unless that class sets it to false. A method
            with memory gets the frames of a recording one at a time.

    Example:
        >>> import torch, otfs_torch as ot
        >>> class Flat(Estimator):
        ...     def forward(self, seen):
        ...         return self.link.waveform.tap_channel(torch.ones_like(seen.pilot[..., :1, :1]))
        >>> Flat(ot.benchmark.Experiment("zak_hybrid").link).uses_data
        True
    """

    def forward(self, seen: Observation) -> Channel:
        """The estimated channel of each frame in `seen`, at the time of its pilot."""
        channel = self._first_reception(seen).channel
        assert channel is not None
        return channel

    def error_variance(self, seen: Observation) -> Tensor | None:
        """What it expects of ‖H − Ĥ‖² / (rx · M N) in each frame [...], or None if it cannot tell.

        That is the power which its error adds to a received bin, under data of unit energy.
        """
        return None


class Stateful(Estimator):
    """An estimator that follows a sequence of frames. A subclass defines `step`.

    `step` is `receive` for a method that gives only a channel. All that it remembers goes into the
    state, and nothing onto `self`. So it cannot see a later frame or another sequence, and
    gradients reach back through the state.

    Example:
        >>> import otfs_torch as ot
        >>> class Hold(Stateful):
        ...     def step(self, seen, state, timing):
        ...         state = state or ot.estimators.Newton(self.link)(seen)
        ...         return state, state
        >>> own = ot.benchmark.Experiment("zak_hybrid")
        >>> Hold(own.link)(own.simulator.draw(2).observe(20, 15)).batch_shape
        torch.Size([2])
    """

    def step(self, seen: Observation, state: Any, timing: Timing) -> tuple[Channel, Any]:
        """The channel of this data frame, and the state for the next.

        Args:
            seen: one frame of each sequence in the batch.
            state: what the last call returned, or None at the sequences' first frame.
            timing: when this frame and the latest pilot were sent.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(seen, state, timing).")

    def receive(self, seen: Observation, state: Any) -> tuple[Reception, Any]:
        """`step` at the time that `seen.timing` gives."""
        channel, state = self.step(seen, state, seen.timing)
        return as_reception(channel), state

    def forward(self, seen: Observation) -> Channel:
        """The estimate of frames that each start a sequence."""
        return self.step(seen, None, Timing())[0]


class Receiver(Method):
    """The base of the receivers. A subclass defines `receive(seen, state)`, or `forward(seen)`.

    On a board it stands among the estimators, and no detector follows it.

    Attributes:
        link, uses_data, told, has_memory: as for an `Estimator`.

    Example:
        >>> import otfs_torch as ot
        >>> class FirstPilot(Receiver):
        ...     def receive(self, seen, state):
        ...         if state is None:
        ...             channel = ot.estimators.Newton(self.link)(seen).after(seen.timing.pilot_age)
        ...         else:
        ...             channel = state.after(seen.timing.elapsed)
        ...         logits = ot.detectors.LMMSE(self.link)(channel, seen).logits
        ...         return ot.Reception(channel, logits), channel
        >>> own = ot.benchmark.Experiment("zak_hybrid")
        >>> FirstPilot(own.link)(own.simulator.draw(2).observe(20, 15)).bits.shape
        torch.Size([2, 3072])
    """

    has_memory = False

    def forward(self, seen: Observation) -> Reception:
        """The reception of frames that each start a sequence. Its channel is the pilot's."""
        return self._first_reception(seen)

    def receive(self, seen: Observation, state: Any) -> tuple[Reception, Any]:
        """What the receiver makes of one data frame of each sequence, and its state for the next.

        By default it calls `forward` on every frame, with the latest pilot in `seen.pilot`, and
        carries the channel from the pilot's time to the data's.

        Args:
            seen: the frames, with their `timing` and `layout`.
            state: what the previous call returned, or None at the sequences' first frame.
        """
        if not seen.timing.has_pilot:
            seen = replace(
                seen, pilot=_required(state), timing=replace(seen.timing, has_pilot=True)
            )
        return _forward(self, seen).after(seen.timing.pilot_age), seen.pilot


def _require_all_bits(receiver: Receiver, seen: Observation, reception: Reception) -> None:
    """Refuse a receiver that takes a frame without a pilot for one of its own link."""
    link = receiver.link
    if len(layout_of(link, seen).data_bins) == len(link.layout.data_bins):
        return
    bits = reception.bits
    frames = seen.pilot.shape[: -3 if link.has_antennas else -2].numel()
    if bits is not None and bits.numel() == frames * link.frame_bits:
        raise NotApplicableError(
            f"{type(receiver).__name__} gives the bits of a frame with a pilot, but with "
            "pilot_every the others have more data. Take the data's bins from seen.layout."
        )


def has_only_forward(method: object) -> bool:
    """Whether it is a whole receiver that is run by the default `receive`, a frame at a time."""
    kind = type(method)
    if not issubclass(kind, Receiver):
        return False
    return kind.receive is Receiver.receive or not has_receive(kind)
