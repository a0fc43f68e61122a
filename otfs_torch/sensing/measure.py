"""Turns an observation into a measurement, in the dictionary that suits its link."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from otfs_torch.linalg.tensors import energy, indices_of, power
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received, Timing, layout_of
from otfs_torch.runtime.accuracy import warn_inaccurate
from otfs_torch.sensing.cache import per_link
from otfs_torch.sensing.dictionary import Dictionary, Measurement
from otfs_torch.sensing.direct import DirectDictionary
from otfs_torch.sensing.instants import Instant
from otfs_torch.sensing.interpolation.series import InterpolatedDictionary
from otfs_torch.sensing.reading import NOMINAL_NOISE, Reading, has_coloured_leakage, reading_of

_ODD_POWER = 30  # times a channel's mean, or one over that
_SHRINKS_BELOW = 1 / 300  # the noise, over the data's power, that a guard's leakage usually passes
_RUNGS_A_DECADE = 2
_LOWEST_RUNG, _HIGHEST_RUNG = -9, 0  # noise from 45 dB below the data up to its power


@dataclass(frozen=True, eq=False)
class AidedObservation(Observation):
    """One frame whose data is taken as known: `measure` gives `read()` in the pilot's place."""

    read: Callable[[], Measurement] = field(kw_only=True)


def _data_power(link: Link, received: Received) -> Tensor:
    on_data = link.layout.on_data(received.frames)
    return (power(on_data).mean((1, 2)) - received.noise_var).clamp_min(0)


def _pilot_of(link: Link, seen: Observation) -> Received:
    """The received pilot, with a warning if no channel of unit mean power could have given it."""
    received, layout = Received.pilot(link, seen).flat(), link.layout
    if received.frames.is_meta or not len(received.frames):
        return received
    sent = link.tx_antennas * (received.pilot_energy + layout.shares_frame * len(layout.data_bins))
    strength = energy(received.frames.detach(), 2).mean(-1)
    noise = received.noise_var * layout.waveform.grid.size
    least, most = (float((x / sent).detach().mean()) for x in (strength - 2 * noise, strength))
    # Even a flat Rayleigh channel fades this far in all frames only once in a million batches.
    faded = min(1 / _ODD_POWER, 1e-6 ** (1 / len(strength)) / math.e)
    if least > _ODD_POWER * (1 + float((noise / sent).detach().mean())) or 0 < most < faded:
        warn_inaccurate(
            f"the samples' scale gives the channel a power of about 1e{math.log10(most):.0f}, but "
            "priors and stopping rules expect 1; divide noise_var by it and the samples by its root"
        )
    return received


@per_link
def _dictionaries(
    link: Link, noise_share: float | None, dtype: torch.dtype, device: torch.device
) -> tuple[Reading, DirectDictionary, Dictionary, Tensor | None]:
    """The link's reading, its exact and its fastest dictionary, and the basis of the fastest."""
    reading, like = reading_of(link, noise_share), torch.empty(0, dtype=dtype, device=device)
    direct, subspace = DirectDictionary(link.grid, [reading.sounding.to(like)]), reading.subspace
    dictionary = direct if subspace is None else InterpolatedDictionary(subspace, like)
    # Whitening shrinks the coordinates that data leaks into, though they still tell much.
    dictionary.negligible *= min(1, (noise_share or 1) / _SHRINKS_BELOW)
    return reading, direct, dictionary, None if subspace is None else subspace.basis.to(like)


def _measured(link: Link, received: Received, noise_share: float | None) -> Measurement:
    frames, noise_share = received.frames, noise_share if has_coloured_leakage(link) else None
    reading, direct, dictionary, basis = _dictionaries(
        link, noise_share, frames.dtype, frames.device
    )
    values = direct.read([frames])
    values = (values if basis is None else values @ basis) / received.pilot_amplitude[..., 0]
    noise = reading.noise_gain * received.noise_var
    if link.layout.shares_frame:
        noise = noise + reading.data_gain * _data_power(link, received)
    return Measurement.of(dictionary, values, noise / received.pilot_energy)


def measure(link: Link, seen: Observation, noise_share: float | None = None) -> Measurement:
    """The received pilot in the link's shared dictionary. Data that leaks in counts as noise.

    With `noise_share`, that leakage is also whitened, as is best for noise of that share of the
    data's power. Coordinates then no longer resemble bins.
    """
    if isinstance(seen, AidedObservation):
        return seen.read()
    return _measured(link, _pilot_of(link, seen), noise_share)


def measure_by_leakage(link: Link, seen: Observation) -> tuple[list[Tensor], list[Measurement]]:
    """Groups of frames, and their measurements with the leakage whitened for their own SNR.

    Frames whose SNRs lie on one rung of a ladder share a dictionary.
    """
    if isinstance(seen, AidedObservation):
        return [], [seen.read()]
    frames, parts = measure_alike(link, [_pilot_of(link, seen)])
    return frames, [part for (part,) in parts]


def measure_alike(
    link: Link, pilots: Sequence[Received]
) -> tuple[list[Tensor], list[list[Measurement]]]:
    """`measure_by_leakage` of several pilots of each frame, in the dictionary of its last."""
    if not has_coloured_leakage(link) or pilots[-1].frames.is_meta:
        return [], [[_measured(link, received, 1.0) for received in pilots]]
    data_power = _data_power(link, pilots[-1]).clamp_min(1e-30)
    least = data_power * 10 ** (_LOWEST_RUNG / _RUNGS_A_DECADE)
    noise = pilots[-1].noise_var.maximum(least)
    rungs = (_RUNGS_A_DECADE * (noise.detach() / data_power).log10()).floor()
    rungs = rungs.nan_to_num().clamp(_LOWEST_RUNG, _HIGHEST_RUNG)
    groups = {rung: indices_of(rungs == rung) for rung in rungs.unique().tolist()}

    def measured(whole: Received, rung: float, group: Tensor) -> Measurement:
        part = Received(
            whole.frames[group], whole.noise_var.maximum(least)[group], whole.pilot_energy[group]
        )
        return _measured(link, part, 10 ** (rung / _RUNGS_A_DECADE))

    return list(groups.values()), [
        [measured(x, *group) for x in pilots] for group in groups.items()
    ]


def has_earlier_pilot(link: Link, seen: Observation) -> bool:
    """Whether `seen.pilot` is a frame that was sent before the data frame."""
    is_apart = not layout_of(link, seen).shares_frame
    return is_apart and seen.timing.has_pilot and seen.timing.pilot_age != 0


def split_by_instant(link: Link, seen: Observation) -> tuple[Observation, list[Instant]]:
    """`seen` without a pilot that was sent earlier, and the measurement of that pilot, if any."""
    if not has_earlier_pilot(link, seen):
        return seen, []
    age = seen.timing.pilot_age * link.waveform.doppler_resolution
    pilot = Instant(measure(link, seen, NOMINAL_NOISE), -age)
    return replace(seen, timing=Timing(has_pilot=False)), [pilot]
