"""Limits on the NMSE.

Both take the data of an embedded frame as known, so they also bound data-aided estimators there.
A data frame apart from the pilot's is not used.
"""

from dataclasses import replace

import torch
from torch import Tensor

from otfs_torch.benchmark.oracles import Oracle
from otfs_torch.core.channel import Channel
from otfs_torch.core.memo import memo_of
from otfs_torch.core.tensors import energy
from otfs_torch.core.transforms import idzt
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received
from otfs_torch.link.simulator import Frames
from otfs_torch.sensing.direct import Sounding
from otfs_torch.sensing.fit import Fit
from otfs_torch.sensing.least_squares import by_antenna
from otfs_torch.waveforms.noise import Noise

_STEP = 1e-5  # bins, for central differences: they are then good to 1e-9
# Of the scaled Fisher information. Beyond it, some delay or Doppler is 3000 times less certain than
# a lone path's: about a whole bin even at 30 dB, far outside where the bound's linearisation holds.
_WORST_CONDITION = 1e7


def _sent(link: Link, frames: Frames, pilot_energy: Tensor) -> Tensor:
    """What the pilot's frame holds, over the pilot's amplitude: [B or 1, tx, M, columns]."""
    pilot = link.layout.pilot.to(frames.gain.device)[None]
    if not link.layout.shares_frame:
        return pilot
    return pilot + frames.symbols / pilot_energy.sqrt()[:, None, None, None]


def _bins(link: Link, frames: Frames) -> tuple[Tensor, Tensor]:
    return frames.delay / link.grid.delay_resolution, frames.doppler / link.grid.doppler_resolution


def _weighed(noise: Noise, vectors: Tensor) -> Tensor:
    """Rows (C⁻¹v)ᴴ for time samples `vectors` [B, K, Q]."""
    return noise.solve(vectors[..., None, :])[..., 0, :].conj()


class Genie(Oracle):
    """The MMSE estimate of the gains, given the true delays, Dopplers and mean powers."""

    kind = "bound"

    def __call__(self, frames: Frames, seen: Observation) -> Channel:
        link, waveform = self.link, self.link.layout.waveform
        received = Received.pilot(link, seen)
        sounding = Sounding(waveform, _sent(link, frames, received.pilot_energy).to(frames.gain))
        deviation = frames.power.sqrt()[..., None, None]
        atoms = (sounding.responses(*_bins(link, frames), link.grid) * deviation).flatten(1, 2)
        weighed = _weighed(waveform.noise_model, atoms)
        gram = weighed @ atoms.mT
        noise = (received.noise_var / received.pilot_energy).double().clamp_min(1e-13)
        gram.diagonal(dim1=1, dim2=2).add_(noise[:, None])
        values = idzt(received.frames / received.pilot_amplitude).to(atoms)
        gains = by_antenna(torch.linalg.solve(gram, weighed @ values.mT).mT, link.tx_antennas)
        gains = (gains * deviation.movedim(1, -1)).to(frames.gain)
        return link.waveform.channel(Fit(gains, *_bins(link, frames)).paths(link, gains.shape[:1]))


class CRLB(Oracle):
    """The Cramér-Rao bound on the NMSE of unbiased estimates of all gains, delays and Dopplers.

    It is tr(F⁻¹ G) / ‖H‖², where F is the Fisher information of the received pilot and G the Gram
    matrix of the channel's derivatives on the probe, all in float64. A frame whose F is nearly
    singular has paths that cannot be resolved, and has no bound.
    """

    kind = "bound"

    def __call__(self, frames: Frames, seen: Observation) -> Tensor:
        received = Received.pilot(self.link, seen)

        def at_unit_noise() -> Tensor:
            each = (
                self._bound(frames[i : i + 1], received.pilot_energy[i : i + 1]) for i in indices
            )
            return torch.stack(list(each))

        indices = range(len(frames))
        shares_frame = self.link.layout.shares_frame
        bound = at_unit_noise() if shares_frame else memo_of(frames)(self, at_unit_noise)
        return bound * received.noise_var / received.pilot_energy

    def _bound(self, frame: Frames, pilot_energy: Tensor) -> Tensor:
        link, pilot_waveform = self.link, self.link.layout.waveform
        real = frame.power[0] > 0
        frame = replace(frame, delay=frame.delay[:, real], doppler=frame.doppler[:, real])
        gain = frame.gain[0][..., real].to(torch.complex128)
        pilot = self._terms(Sounding(pilot_waveform, _sent(link, frame, pilot_energy)), frame)
        probe = self._terms(Sounding(link.waveform, frame.probe.to(gain)), frame)
        fisher = 2 * _parameter_gram(_weighed(pilot_waveform.noise_model, pilot) @ pilot.mT, gain)
        error = _parameter_gram(probe.conj() @ probe.mT, gain)
        scale = fisher.diagonal().clamp_min(1e-300).rsqrt()
        spectrum, axes = torch.linalg.eigh(fisher * scale * scale[:, None])
        axes = axes * scale[:, None]
        bound = ((error @ axes * axes).sum(0) / spectrum).sum()
        channel_energy = energy(gain.mT.flatten(1) @ probe[: gain[0].numel()], 2)
        is_resolved = spectrum[0] * _WORST_CONDITION > spectrum[-1]
        return torch.where(is_resolved, bound / channel_energy, torch.nan)

    def _terms(self, sounding: Sounding, frame: Frames) -> Tensor:
        """Each path's response, then its derivatives by delay and Doppler: [3 · P · tx, Q]."""
        delay, doppler = _bins(self.link, frame)

        def at(delay_step: float, doppler_step: float) -> Tensor:
            return sounding.responses(delay + delay_step, doppler + doppler_step, self.link.grid)

        by_delay, by_doppler = at(_STEP, 0) - at(-_STEP, 0), at(0, _STEP) - at(0, -_STEP)
        return torch.cat([at(0, 0), by_delay / (2 * _STEP), by_doppler / (2 * _STEP)]).flatten(0, 2)


def _parameter_gram(gram: Tensor, gain: Tensor) -> Tensor:
    """Re(JᴴJ) over all real parameters, from the `gram` of `CRLB._terms` and `gain` [rx, tx, P].

    The parameters are the delays, the Dopplers, then each receive antenna's gains.
    """
    rx, tx, paths = gain.shape
    count = paths * tx
    jacobian = gram.new_zeros(rx, 3 * count, 2 * paths + 2 * rx * count)
    term = torch.arange(2 * count, device=gram.device)
    jacobian[:, count + term, term // tx] = gain.mT.flatten(1).tile(2)
    for antenna in range(rx):
        column = 2 * paths + 2 * antenna * count + term
        jacobian[antenna, term % count, column] = torch.where(term < count, 1, 1j).to(gram)
    return (jacobian.mH @ gram @ jacobian).real.sum(0)
