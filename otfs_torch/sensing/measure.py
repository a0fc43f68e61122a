"""Turns an observation into a measurement, in the dictionary that suits its link."""

from torch import Tensor

from otfs_torch.core.memo import memo_of
from otfs_torch.core.tensors import energy, power
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received
from otfs_torch.sensing.dictionary import Dictionary, Measurement
from otfs_torch.sensing.direct import DirectDictionary, Sounding
from otfs_torch.sensing.interpolated import InterpolatedDictionary
from otfs_torch.sensing.reading import reading_of


def measure(link: Link, seen: Observation, decorrelate: bool = False) -> Measurement:
    """The received pilot in the link's shared dictionary. Data that leaks in counts as noise.

    With `decorrelate`, that leakage is also whitened, and coordinates no longer resemble bins.
    """
    received = Received.pilot(link, seen).flat()
    frames = received.frames
    decorrelate = decorrelate and link.layout.shares_frame
    reading = reading_of(link, decorrelate)

    def build() -> tuple[DirectDictionary, Dictionary, Tensor | None]:
        direct, subspace = (
            DirectDictionary(link.grid, [reading.sounding.to(frames)]),
            reading.subspace,
        )
        if subspace is None:
            return direct, direct, None
        return direct, InterpolatedDictionary(subspace, frames), subspace.basis.to(frames)

    direct, dictionary, basis = memo_of(link)((decorrelate, frames.dtype, frames.device), build)
    values = direct.read([frames])
    values = (values if basis is None else values @ basis) / received.pilot_amplitude[..., 0]
    noise = reading.noise_gain * received.noise_var
    if link.layout.shares_frame:
        data_power = power(link.layout.on_data(frames.detach())).mean((1, 2)) - received.noise_var
        noise = noise + reading.data_gain * data_power.clamp_min(0)
    return Measurement.of(dictionary, values, noise / received.pilot_energy)


def known_data_dictionary(link: Link, pilot: Tensor, data: Tensor) -> DirectDictionary:
    """The dictionary in which `data` [B, tx, M, N] is known as well as `pilot` [B, tx, ...]."""
    layout = link.layout
    if layout.shares_frame:
        soundings = [Sounding(link.waveform, pilot + data)]
    else:
        soundings = [Sounding(layout.waveform, pilot), Sounding(link.waveform, data)]
    return DirectDictionary(link.grid, soundings, is_shared=False)


def measure_with_data(link: Link, seen: Observation, data: Tensor) -> Measurement:
    """The received pilot and data, taking `data` [B, tx, M, N] for what was sent."""
    received = Received.pilot(link, seen).flat()
    frames = [received.frames]
    if not link.layout.shares_frame:
        frames.append(Received.data(link, seen).flat().frames)
    total = received.pilot_energy + energy(data, 2).mean(-1)
    scale = total.rsqrt()[:, None, None, None]
    pilot = link.layout.pilot.to(data) * received.pilot_amplitude
    dictionary = known_data_dictionary(link, pilot * scale, data * scale)
    values = dictionary.read(frames) * scale[..., 0]
    return Measurement.of(dictionary, values, received.noise_var / total)
