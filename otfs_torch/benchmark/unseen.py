"""Boards that test trained models outside their training."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from otfs_torch.benchmark.board import Board, Point, kind_of
from otfs_torch.fading import Aeronautical, ChannelModel, RandomPaths
from otfs_torch.link.link import Link
from otfs_torch.link.simulator import FrameSource

_BEYOND_TRAINING_DB = 8

Models = Mapping[str, Mapping[str, Any]]  # each one's `trained_on` and `trained_snr_db`, by label


def unseen_snrs(main: Board, models: Models) -> list[float]:
    """Pilot SNRs below and above all that the models were trained at, unless `main` has them."""
    trained = [float(end) for facts in models.values() for end in facts["trained_snr_db"]]
    beyond = {min(trained) - _BEYOND_TRAINING_DB, max(trained) + _BEYOND_TRAINING_DB}
    return sorted(beyond - {point.pilot_snr_db for point in main.points})


def _unseen_family(link: Link, models: Models) -> ChannelModel | None:
    """A channel family over the link's spread that none of the models was trained on."""
    seen = "+".join(facts["trained_on"] for facts in models.values())
    for kind in (RandomPaths, Aeronautical):
        family = kind(link.max_delay, 0.0)
        family.min_doppler, family.max_doppler = link.describe()["min_doppler"], link.max_doppler
        if family.name not in seen:
            return family
    return None


def unseen_boards(
    main: Board, models: Models, simulator: Callable[[ChannelModel], FrameSource]
) -> list[Board]:
    """The NMSE at unseen SNRs and on an unseen family, against rivals that use the pilot alone."""
    rivals = {
        label: method
        for label, method in main.estimators.items()
        if label in models
        or (kind_of(method) == "estimator" and not getattr(method, "uses_data", True))
    }
    data = max(point.data_snr_db for point in main.points)
    beyond = [Point(level, data) for level in unseen_snrs(main, models)]
    plain = replace(main, estimators=rivals, detectors={})
    boards = [replace(plain, points=beyond)] if beyond else []
    family = _unseen_family(main.source.link, models)
    if family is not None and family.name != main.source.name:
        points = [point for point in main.points if point.data_snr_db == data]
        boards.append(replace(plain, source=simulator(family), points=points))
    return boards
