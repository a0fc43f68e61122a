"""Limits on the NMSE, for methods that see the pilot alone and for those that use the data too."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.bounds.gains import Regression, without_data
from otfs_torch.bounds.oracles import Limits, Oracle
from otfs_torch.core.channel import Channel, respond
from otfs_torch.core.paths import Paths
from otfs_torch.detectors.blocks import solve_densely
from otfs_torch.detectors.detection import Problem
from otfs_torch.detectors.lmmse import LMMSE
from otfs_torch.linalg.tensors import energy, phasor
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received, Timing
from otfs_torch.link.samples import frame_samples
from otfs_torch.sensing.direct import Sounding
from otfs_torch.sensing.solvers.fit import Fit, fit_gains
from otfs_torch.simulation.frames import Frames
from otfs_torch.simulation.transmitter import transmit
from otfs_torch.waveforms.taps import TapWindow

_STEP = 1e-5  # bins, for central differences: they are then good to 1e-9
# Of the scaled Fisher information. Beyond it, some delay or Doppler is 3000 times less certain than
# a lone path's: about a whole bin even at 30 dB, far outside where the bound's linearisation holds.
_WORST_CONDITION = 1e7
# One dense solve serves all columns. It is cheaper than iterating on each up to these sizes.
_SYMBOLS_A_COLUMN, _DENSE_UP_TO = 64, 4096
_MOST_STEPS = 3000
_TOLERANCE = 0.03  # the genie's, for `LMMSE`
_INSTANTS = 32
_FEW_GAINS = 128
_VALUES_AT_ONCE = 2**21
_SINGULAR = 1e-13  # of a Gram matrix's largest eigenvalue


@dataclass(frozen=True)
class Evidence:
    """The received samples of `frames`, over the pilot's amplitude and in double precision.

    Without `knows_data`, data in the pilot's frame is Gaussian interference through the true
    channel, and a data frame apart from it is left out. `tolerance` is `LMMSE`'s, for the former.
    """

    frames: Frames
    seen: Observation
    knows_data: bool
    tolerance: float

    @property
    def _pilot(self) -> Received:
        return Received.pilot(self.frames.link, self.seen)

    @property
    def noise(self) -> Tensor:
        """The noise variance [B] on that scale."""
        return (self._pilot.noise_var / self._pilot.pilot_energy).double().clamp_min(1e-13)

    def _soundings(self) -> list[Sounding]:
        unit = torch.ones(1, dtype=torch.float64, device=self.frames.gain.device)
        amplitude = self._pilot.pilot_amplitude.double()
        data = self.frames.symbols / amplitude if self.knows_data else None
        link = self.frames.link
        # The paths are those at the pilot's time, and a data frame apart may be sent later.
        times = 0.0, self.seen.timing.pilot_age * link.waveform.doppler_resolution
        bursts = zip(transmit(link, data, unit), times, strict=False)
        return [Sounding(*burst, time=time) for burst, time in bursts]

    def responses(self, delay: Tensor, doppler: Tensor) -> Tensor:
        """The samples [B, P, tx, Q] of unit paths at [B, P], in bins."""
        grid = self.frames.link.grid
        return torch.cat([x.responses(delay, doppler, grid) for x in self._soundings()], -1)

    def received(self) -> Tensor:
        """[B, rx, Q]."""
        link, parts = self.frames.link, [self._pilot.frames]
        if self.knows_data and not link.layout.shares_frame:
            parts.append(Received.data(link, self.seen).frames)
        amplitude = self._pilot.pilot_amplitude.double()
        pairs = zip(self._soundings(), parts, strict=True)
        return torch.cat([x.waveform.modulate(y / amplitude) for x, y in pairs], -1)

    @property
    def has_interference(self) -> bool:
        """Whether unknown data shares the pilot's frame."""
        return self.frames.link.layout.shares_frame and not self.knows_data

    def weighed(self, columns: Tensor) -> Tensor:
        """C⁻¹ · `columns` [..., Q], for the covariance C of the noise alone."""
        waveforms = [sounding.waveform for sounding in self._soundings()]
        parts = zip(waveforms, columns.split([x.grid.size for x in waveforms], -1), strict=True)
        return torch.cat([waveform.noise_model.solve(part) for waveform, part in parts], -1)

    def gram(self, columns: Tensor) -> Tensor:
        """σ² · aᴴ K⁻¹ b [B, J, J] of `columns` [B, J, rx, Q], for all noise and interference K."""
        of_data: Tensor | int = 0
        if self.has_interference:
            columns, of_data = self._less_what_data_could_explain(columns)
        return self.weighed(columns).flatten(2).conj() @ columns.flatten(2).mT + of_data

    def less_data(self, regression: Regression) -> Tensor:
        """`received` for a single frame, less the echo of its interfering data."""
        link, pilot = self.frames.link, self._pilot
        frames, noise_var = pilot.frames.to(torch.complex128), pilot.noise_var.double()
        problem = Problem(
            link, link.layout, self.frames.channel, frames, noise_var.clamp_min(1e-10)
        )
        left = without_data(problem, regression, _MOST_STEPS)
        return left / pilot.pilot_amplitude[..., 0].double()

    def _less_what_data_could_explain(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """With x the LMMSE symbols of a column a: a − Hx, and the Gram matrix σ² xᴴx.

        The two add up to the Gram matrix under K = σ²C + HHᴴ, with an error of second order in x.
        """
        link, channel = self.frames.link, self.frames.channel
        noise_var = self._pilot.noise_var.double().clamp_min(1e-10)
        frames = link.waveform.demodulate(columns).transpose(0, 1)
        size = link.tx_antennas * link.grid.size
        if size <= min(_SYMBOLS_A_COLUMN * len(frames), _DENSE_UP_TO):
            channels = (self.frames[i : i + 1].channel for i in range(len(noise_var)))
            parts = zip(channels, frames.split(1, 1), noise_var, strict=True)
            problems = (Problem(link, link.layout, *part) for part in parts)
            symbols = torch.cat([solve_densely(problem)[0] for problem in problems], 1)
        else:
            symbols = self._iterated(frames, noise_var)
        left, flat = frames - respond(channel, symbols), symbols.transpose(0, 1).flatten(2)
        gram = noise_var[:, None, None] * flat.conj() @ flat.mT
        return link.waveform.modulate(left.transpose(0, 1)), gram

    def _iterated(self, frames: Tensor, noise_var: Tensor) -> Tensor:
        """The LMMSE symbols of `frames` [J, B, rx, M, N], by conjugate gradients."""
        link, channel = self.frames.link, self.frames.channel
        # The solver's tolerance is meant for frames as strong as the received data.
        received = energy(respond(channel, self.frames.probe), 3) + link.grid.size * noise_var
        scale = (received / energy(frames, 3).clamp_min(1e-30)).sqrt()[..., None, None, None]
        like = frames if self.tolerance < 0.01 else self.frames.gain
        detector = LMMSE(link, self.tolerance, _MOST_STEPS)
        found = detector.detect(channel, (frames * scale).to(like), noise_var.to(like.real))
        return found.scaled.to(frames) / scale


def _by_path(atoms: Tensor, gain: Tensor) -> Tensor:
    """A column [B, P, rx, Q] for each path, from `atoms` [B, P, tx, Q] and its gains."""
    return gain.movedim(-1, 1).to(atoms) @ atoms


def _by_gain(atoms: Tensor, rx: int) -> Tensor:
    """A column [B, rx · P · tx, rx, Q] for each gain."""
    each_antenna = torch.eye(rx).to(atoms)[:, None, :, None]
    return (each_antenna * atoms.flatten(1, 2)[:, None, :, None]).flatten(1, 2)


class _Bound(Oracle):
    kind = "bound"

    def __init__(self, link: Link, knows_data: bool | None = None) -> None:
        super().__init__(link)
        self.uses_data = link.layout.shares_frame
        if knows_data is not None:
            self.uses_data = checks.flag("knows_data", knows_data)


class Genie(_Bound):
    """The MMSE estimate of the gains, given the true delays, Dopplers and mean powers.

    Args:
        link: the link.
        knows_data: true bounds the methods that use the data, by taking it all as known. False
            bounds those that do not. By default it knows the data in the pilot's own frame.
        knows_angles: also tell it each path's pattern over the antennas. With array gains it is a
            bound only then.

    Example:
        >>> import otfs_torch as ot
        >>> experiment = ot.benchmark.Experiment("zak_hybrid")
        >>> frames, genie = experiment.simulator.draw(4), Genie(experiment.link)
        >>> weak, strong = (frames.nmse(genie(frames, frames.observe(x, 15))) for x in (20, 40))
        >>> round(float(10 * (weak / strong).log10().mean()))  # its error follows the noise
        20
    """

    is_stateless = True

    def __init__(
        self, link: Link, knows_data: bool | None = None, knows_angles: bool = False
    ) -> None:
        super().__init__(link, knows_data)
        self.knows_angles = checks.flag("knows_angles", knows_angles)
        self.told = "the delays, Dopplers and powers"
        if knows_angles:
            self.told += ", and the angles"

    def no_bound(self, drawing: Mapping[str, Any]) -> str:
        if self._has_arrays(drawing) and not self.knows_angles:
            return "no bound here, as it takes an array's gains for independent"
        link = self.link
        # The spare antennas show the gains but for their scale, which the prior then shrinks.
        if link.rx_antennas > link.tx_antennas and not (link.overhead or self.uses_data):
            return "no bound here, as it underrates gains that it hears beside superimposed data"
        return ""

    def __call__(self, frames: Frames, seen: Observation) -> Channel:
        link, paths = self.link, frames.power.shape[1]
        values = (
            paths * max(link.rx_antennas * self.knows_angles, link.tx_antennas) * link.grid.size
        )
        size = 1 if self._is_large(paths) else max(1, _VALUES_AT_ONCE // values)
        parts = (slice(start, start + size) for start in range(0, len(frames), size))
        gains = torch.cat([self._gains(frames[x], seen.of_frames(x)) for x in parts])
        return Fit(gains, *frames.bins).channel(link, gains.shape[:1])

    def _is_large(self, paths: int) -> bool:
        """Whether data interferes with so many gains that each cannot be weighed against it."""
        pairs = 1 if self.knows_angles else self.link.rx_antennas * self.link.tx_antennas
        return self.link.layout.shares_frame and not self.uses_data and paths * pairs > _FEW_GAINS

    def _gains(self, frames: Frames, seen: Observation) -> Tensor:
        """The posterior mean [B, rx, tx, P]."""
        link, evidence = self.link, Evidence(frames, seen, self.uses_data, _TOLERANCE)
        rx, deviation = link.rx_antennas, frames.power.sqrt()
        atoms = evidence.responses(*frames.bins) * deviation[..., None, None]
        size = energy(frames.gain.movedim(-1, 1), 2) / (rx * link.tx_antennas)
        pattern = frames.gain * size.clamp_min(1e-30).rsqrt()[:, None, None]
        is_large = self._is_large(atoms.shape[1])
        if evidence.has_interference and not is_large:
            columns = _by_path(atoms, pattern) if self.knows_angles else _by_gain(atoms, rx)
            gram = evidence.gram(torch.cat([columns, evidence.received()[:, None]], 1))
            gram.diagonal(dim1=1, dim2=2).add_(evidence.noise[:, None])
            unit = torch.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1])
        else:
            # Without the angles, each receive antenna is a problem of its own, in the same atoms.
            columns = _by_path(atoms, pattern) if self.knows_angles else atoms.flatten(1, 2)
            rows = columns.flatten(2), evidence.weighed(columns).flatten(2)
            regression = Regression(*rows, evidence.noise)
            received = evidence.less_data(regression) if is_large else evidence.received()
            unit = regression.gains(received.reshape(len(frames), -1, rows[0].shape[-1])).flatten(1)
        if self.knows_angles:
            gains = pattern * unit[:, None, None]
        else:
            gains = unit.unflatten(1, (rx, -1, link.tx_antennas)).mT
        return (gains * deviation[:, None, None]).to(frames.gain)


class CRLB(_Bound):
    """The Cramér-Rao bound on the NMSE of unbiased estimates of all gains, delays and Dopplers.

    It is tr(F⁻¹ G) / ‖H‖², where F is the Fisher information of what is received and G the Gram
    matrix of the channel's derivatives on the probe, all in float64. A frame whose F is nearly
    singular has paths that cannot be resolved, and has no bound. `knows_data` is as for `Genie`.
    The diagonal of F⁻¹ gives its bounds on the delays' and the Dopplers' RMSE.
    """

    is_stateless = True
    told = "the number of paths"

    def no_bound(self, drawing: Mapping[str, Any]) -> str:
        if drawing.get("whole_bins", "none") != "none":
            return "no bound here, as it does not know that the paths lie on whole bins"
        return ""

    def __call__(self, frames: Frames, seen: Observation) -> Tensor:
        return self._limits(frames, seen, 0.0).nmse

    def step(
        self, frames: Frames, seen: Observation, state: Any, timing: Timing
    ) -> tuple[Limits, Any]:
        frames, seen = (frames.at_pilot, seen) if timing.has_pilot else state
        return self._limits(frames, seen, timing.pilot_age), (frames, seen)

    def _limits(self, frames: Frames, seen: Observation, age: float) -> Limits:
        """For the channel `age` seconds after the pilot."""

        def at_unit_noise() -> Tensor:
            parts = (slice(i, i + 1) for i in range(len(frames)))
            return torch.stack([self._bound(frames[i], seen.of_frames(i), age) for i in parts], 1)

        varies = self.uses_data or self.link.layout.shares_frame
        bounds = at_unit_noise() if varies else frames.channel.kept((self, age), at_unit_noise)
        bounds = bounds * seen.noise_var / seen.pilot_energy
        return Limits(bounds[0], bounds[1:])

    def _bound(self, frame: Frames, seen: Observation, age: float) -> Tensor:
        """The bounds [3] on one frame's NMSE, and on its squared errors in delay and Doppler."""
        real = frame.power[0] > 0
        kept = {name: getattr(frame, name)[..., real] for name in ("gain", "delay", "doppler")}
        frame, link = replace(frame, **kept), self.link
        evidence = Evidence(frame, seen, self.uses_data, 1e-4)
        # Where the paths' own responses are dependent, as a cluster's rays are, so is all of F.
        overlap = torch.linalg.svdvals(evidence.responses(*frame.bins)[0].flatten(1)).square()
        if len(overlap) < frame.delay.shape[1] or overlap[-1] < _SINGULAR * overlap[0]:
            return overlap.new_full((3,), torch.nan)
        time = age * link.waveform.doppler_resolution
        probe = Sounding(link.waveform, frame.probe.to(torch.complex128), time=time)
        on_probe = _jacobian(partial(probe.responses, grid=link.grid), frame)[0].flatten(1)
        paths = frame.delay.shape[1]
        fisher = 2 * _real_gram(evidence.gram(_jacobian(evidence.responses, frame))[0], paths)
        error = _real_gram(on_probe.conj() @ on_probe.mT, paths)
        scale = fisher.diagonal().clamp_min(1e-300).rsqrt()
        spectrum, axes = torch.linalg.eigh(fisher * scale * scale[:, None])
        axes = axes * scale[:, None]
        bound = ((error @ axes * axes).sum(0) / spectrum).sum()
        channel_energy = energy(frame.gain.mT.flatten().to(on_probe) @ on_probe[2 * paths :])
        is_resolved = spectrum[0] * _WORST_CONDITION > spectrum[-1]
        path_errors = (axes[: 2 * paths].square() / spectrum).sum(-1).view(2, paths).mean(-1)
        bounds = torch.cat([(bound / channel_energy)[None], path_errors])
        return bounds.where(is_resolved, torch.nan)


def _jacobian(responses: Callable[[Tensor, Tensor], Tensor], frames: Frames) -> Tensor:
    """Derivatives [B, J, rx, Q] by the delays, the Dopplers, then each complex gain."""
    delay, doppler = frames.bins
    slopes = (
        responses(delay + d, doppler + v) - responses(delay - d, doppler - v)
        for d, v in ((_STEP, 0), (0, _STEP))
    )
    by_position = [_by_path(slope / (2 * _STEP), frames.gain) for slope in slopes]
    return torch.cat([*by_position, _by_gain(responses(delay, doppler), frames.gain.shape[1])], 1)


def _real_gram(gram: Tensor, paths: int) -> Tensor:
    """Re(JᴴJ) from the Gram matrix of `_jacobian`, with the gains' imaginary parts added last."""
    gram = torch.cat([gram, 1j * gram[:, 2 * paths :]], 1)
    return torch.cat([gram, -1j * gram[2 * paths :]]).real


def tap_floor(frames: Frames, window: TapWindow) -> Tensor:
    """The NMSE [B] of the true channel's own taps on `window`, without any noise."""
    link, paths = frames.link, frames.paths
    if link.has_antennas:
        paths = Paths(paths.gain, paths.delay[:, None, None], paths.doppler[:, None, None])
    taps = link.waveform.own_taps(paths, window)
    return frames.nmse(link.waveform.tap_channel(taps, window.first_bin, link.has_antennas))


def filter_floor(frames: Frames, delays: range) -> Tensor:
    """The NMSE [B] of the true channel as a filter on the whole `delays`, without any noise.

    At each of some instants, the channel is held still, and the filter is its least-squares fit.
    """
    link, (delay, doppler) = frames.link, frames.bins
    taps, gain = torch.tensor(delays).to(delay), Fit.of(link, frames.paths).gain
    probe = Sounding(link.waveform, frames.probe[:1, :1])
    times = (link.waveform.sample_times * link.waveform.doppler_resolution).sort().values.to(delay)
    times = times[:: max(1, len(times) // _INSTANTS)]
    errors = []
    for i in range(len(frames)):
        distinct, of_path = delay[i].unique(return_inverse=True)
        both = torch.cat([taps, distinct])[None]
        echoes = probe.echoes(both, torch.zeros_like(both), link.grid)[:, :, 0]
        whole, exact = echoes[:, : len(taps)], echoes[:, len(taps) :]
        missed = exact - fit_gains(whole, exact) @ whole
        late = delay[i] / frame_samples(link.waveform)
        turned = gain[i, :, :, None] * phasor(doppler[i] * (times[:, None] - late)).to(gain)
        by_delay = turned.new_zeros(*turned.shape[:-1], len(distinct)).index_add(
            -1, of_path, turned
        )
        errors.append(energy(by_delay @ missed[0], 4) / energy(by_delay @ exact[0], 4))
    return torch.stack(errors)
