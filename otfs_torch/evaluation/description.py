"""Describes a board for its run's record: what each row is, its notes, and what a frame costs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch.arguments.options import options_of, plain_defaults
from otfs_torch.bounds.oracles import Oracle
from otfs_torch.contract.method import has_memory, has_only_forward
from otfs_torch.estimators.aided import AidedEstimator
from otfs_torch.evaluation.board import Board, Row, kind_of, pilot_offsets
from otfs_torch.evaluation.identity import frames_identity
from otfs_torch.fading.base import SPEED_OF_LIGHT, ChannelModel, trait
from otfs_torch.linalg.tensors import power
from otfs_torch.link.link import Link
from otfs_torch.link.samples import on_air, sent_samples
from otfs_torch.metrics.base import Metric
from otfs_torch.metrics.path_errors import PathRMSE
from otfs_torch.receivers.simulated import learned_pilot
from otfs_torch.report.about import about_link
from otfs_torch.results.record import (
    Airtime,
    BoardDescription,
    MethodDescription,
    MetricDescription,
)
from otfs_torch.results.training_record import training_record
from otfs_torch.simulation.frames import FrameSource
from otfs_torch.simulation.linear_impairments import remarks_on
from otfs_torch.simulation.sequences import steps
from otfs_torch.simulation.transmitter import transmit


def _side_information(method: Row, paths: int) -> str:
    """What `method` is told of channels with so many `paths`, beyond the link."""
    if told := getattr(method, "told", ""):
        return str(told)
    limit = options_of(method).get("max_paths")
    is_counted = limit == paths != plain_defaults(type(method)).get("max_paths")
    return "the number of paths" if is_counted else ""


def _unknown_to_bounds(board: Board) -> Iterator[str]:
    """What the board's frames or methods hold that the bounds do not allow for."""
    timeline, model = board.timeline, getattr(board.source, "channel", ChannelModel)
    if "impairments" in frames_identity(board.source):
        yield "it does not know the impairments"
    if trait(model, "is_recorded"):
        yield "a measured channel's paths are only tones that make up its response together"
    if timeline.sequence > 1 and any(map(has_memory, board.estimators.values())):
        yield "it sees one pilot, and a tracker many"
    methods = (x for x in board.estimators.values() if isinstance(x, nn.Module))
    parts = (part for method in methods for part in method.modules())
    if timeline.pilot_every > 1 and any(isinstance(part, AidedEstimator) for part in parts):
        yield "it does not learn from the data of frames without a pilot"
    if timeline.has_older_pilots and model.lifetime:
        yield "it does not know that paths die between pilot and data"
    if timeline.has_older_pilots and model.doppler_rate:
        yield "it does not know that Dopplers drift between pilot and data"
    if timeline.pilot_every > 1 and model.is_consecutive:
        yield "it does not know how one snapshot follows from another"


def pilot_power(link: Link) -> Tensor:
    """The power of the first antenna's pilot at each sample on the air, over its mean."""
    powers = power(on_air(link.layout.waveform, link.layout.pilot.detach()))[0]
    return powers / powers.mean()


def _notes(method: nn.Module, board: Board) -> Iterator[str]:
    if board.timeline.has_older_pilots and has_only_forward(method):
        yield "the pilot is older than the data, and its forward must allow for seen.timing itself"
    if (pilots := learned_pilot(method)) and pilots is not board.source.link.pilots:
        share, peak = pilots.link.layout.energy_share, 10 * pilot_power(pilots.link).max().log10()
        yield (
            "it sends other frames than the rest, through the same channels and noise and at the "
            f"same energy: its pilot peaks {peak:.1f} dB above its mean"
        ) + ("" if share is None else f", and takes {share.item():.1%} of the energy")


def _drawing(source: FrameSource) -> dict[str, Any]:
    """The settings of the frames as a bound must read them: a model's own arrays are arrays too."""
    drawing = frames_identity(source)
    if trait(getattr(source, "channel", None), "has_arrays"):
        return drawing | {"antenna_gains": "array"}
    return drawing


def _method(method: Row, board: Board, shared_notes: list[str]) -> MethodDescription:
    uses = "data" if getattr(method, "uses_data", True) else "pilot"
    told = _side_information(method, board.paths)
    facts = MethodDescription(kind_of(method), uses=uses, told=told)
    if isinstance(method, Oracle):
        if method.kind == "bound" and (unknown := next(_unknown_to_bounds(board), "")):
            return replace(facts, kind="oracle", note=f"no bound here, as {unknown}")
        reason = method.no_bound(_drawing(board.source))
        return replace(facts, kind="oracle", note=reason) if reason else facts
    return replace(
        facts,
        parameters=sum(weight.numel() for weight in method.parameters()) or None,
        training=training_record(method) or training_record(learned_pilot(method)),
        note="; ".join([*_notes(method, board), *shared_notes]),
    )


def _metric(name: str, metric: Metric, source: FrameSource) -> MetricDescription:
    facts = MetricDescription(metric.title or name, metric.higher_is_better, metric.is_squared)
    if not isinstance(metric, PathRMSE):
        return facts
    facts = replace(facts, missed=(metric.gate * metric.step(source.link)) ** 2)
    channel = getattr(source, "channel", None)
    if channel is None or not channel.carrier:
        return facts
    metres = SPEED_OF_LIGHT / (2 if channel.is_echo else 1)
    if metric.axis == 1:
        physical = ["speed_rmse_mps", "Speed RMSE (m/s)", metres / channel.carrier]
    elif channel.is_echo:
        physical = ["range_rmse_m", "Range RMSE (m)", metres]
    else:
        physical = ["length_rmse_m", "Path length RMSE (m)", metres]
    return replace(facts, physical=physical)


def describe(board: Board) -> BoardDescription:
    """All that turns the scores of `board` into rows of results."""
    link, timeline, knows_noise = board.source.link, board.timeline, board.observer.noise == "known"
    notes = [note for x in board.impairments for note in remarks_on(link, x, knows_noise)]
    trained = {label: x for label, x in board.detectors.items() if training_record(x)}
    methods = {k: _method(x, board, notes) for k, x in {**trained, **board.estimators}.items()}
    bits, message_bits = timeline.mean_bits
    samples, pilots, bins = timeline.mean(sent_samples), timeline.pilot_share, 1.0 * link.grid.size
    if not link.layout.shares_frame:
        bins += pilots * link.layout.waveform.grid.size
    energy_factor = samples / bins * link.tx_antennas / link.grid.size
    return BoardDescription(
        bits / link.constellation.bits_per_symbol,
        bits,
        list(pilot_offsets(link)),
        methods,
        Airtime(samples, energy_factor, link.waveform.expansion, pilots, bits / link.frame_bits),
        [link.coder.words, message_bits] if link.coder else None,
        board.with_rate,
        {name: _metric(name, x, board.source) for name, x in board.metrics.items()},
    )


def peak_to_average_db(board: Board, count: int) -> float:
    """The strongest sample over the mean power, at one sample a bin and the `picture_point`.

    It is the mean over the first `count` frames. A separate pilot frame counts with its data frame.
    """
    frames = next(steps(board.source.draw(count, 0, board.split)))[0]
    bursts = transmit(frames.link, frames.symbols, frames.levels(*board.picture_point)[1])
    powers = power(torch.cat([on_air(*burst) for burst in bursts], -1))
    return float(10 * (powers.amax(-1) / powers.mean(-1)).log10().mean())


def _changes_in_time(board: Board) -> Iterator[str]:
    timeline, channel = board.timeline, getattr(board.source, "channel", None)
    if timeline.lead:
        yield f"the pilot leads its data by {timeline.lead * 1e3:.3g} ms"
    if timeline.sequence > 1:
        duration = timeline.time_at(timeline.sequence - 1)
        yield f"sequences of {timeline.sequence} frames over {duration * 1e3:.3g} ms"
    if timeline.pilot_every > 1:
        yield f"a pilot every {timeline.pilot_every} frames"
    if channel and channel.doppler_rate:
        yield f"Dopplers drift by up to {channel.doppler_rate:g} Hz/s"
    if channel and channel.lifetime:
        yield f"a path lives for {channel.lifetime * 1e3:.3g} ms on average"


def _with_options(part: object) -> str:
    options = (f"{name}={x}" for name, x in options_of(part).items() if x is not None)
    return f"{type(part).__name__}({', '.join(options)})"


def about_board(board: Board, peak_db: float) -> dict[str, str]:
    """The link and frames of `board` under headings. `peak_db` is its `peak_to_average_db`."""
    about = about_link(board.source.link, board.source.name)
    if board.timeline:
        about["Time"] = "; ".join(_changes_in_time(board))
    if board.impairments:
        about["Impairments"] = ", ".join(map(_with_options, board.impairments))
    if board.screening:
        about["Screening"] = (
            f"each frame is chosen from {board.screening} channels by its guessed errors, and "
            "weighted back"
        )
    pilot, data = board.picture_point
    peak = f"{peak_db:.1f} dB at pilot SNR {pilot:.4g} dB and data SNR {data:.4g} dB"
    return about | {"Peak to average power": peak}
