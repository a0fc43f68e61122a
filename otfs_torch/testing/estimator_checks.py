"""The rules for an estimator, each as one function that raises `AssertionError` with its remedy."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch.core.channel import Channel, respond
from otfs_torch.core.grid import Grid
from otfs_torch.fading.scatterers import RandomPaths
from otfs_torch.linalg.tensors import unit_probe
from otfs_torch.link.frames import Frames
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.link.pilots import Block, Embedded, Exclusive
from otfs_torch.link.pilots.scattered import Scattered
from otfs_torch.link.simulator import Simulator
from otfs_torch.runtime.checks import NotApplicableError
from otfs_torch.training.checkpoints import load_model, save_model
from otfs_torch.waveforms.dzt import DZT
from otfs_torch.waveforms.ofdm import OFDM
from otfs_torch.waveforms.sampled import Sampled
from otfs_torch.waveforms.zak import Zak

_GRID = Grid(16, 8, 15e3)
_CHANNEL = RandomPaths(6e-6, 1500.0, paths=3)
_SAME = 1e-3  # a relative difference that single-precision layers do not reach by rounding


@dataclass(frozen=True)
class _Case:
    """An estimator on one link."""

    build: Callable[[], nn.Module]
    link: Link

    def frames(self, count: int, dtype: torch.dtype = torch.complex64) -> Frames:
        return Simulator(self.link, _CHANNEL, dtype=dtype).draw(count, split="validation")

    def echo(self, estimate: Channel) -> Tensor:
        """The estimate's response to one fixed frame."""
        like = torch.empty(0, dtype=estimate.dtype)
        return respond(estimate, unit_probe((self.link.tx_antennas, *_GRID.shape), like))


def _require(holds: object, remedy: str) -> None:
    if not holds:
        raise AssertionError(remedy)


def _is_same(one: Tensor, other: Tensor) -> bool:
    return bool((one - other).norm() <= _SAME * other.norm())


def _mapped(seen: Observation, change: Callable[[Tensor], Tensor]) -> Observation:
    parts = {name: change(value) for name, value in vars(seen).items() if value is not None}
    return Observation(**parts | ({"data": parts["pilot"]} if seen.data is seen.pilot else {}))


def _shapes(case: _Case) -> None:
    estimator, seen, link = case.build(), case.frames(6).observe(20, 15), case.link
    antennas = (link.rx_antennas, link.tx_antennas) if link.has_antennas else None
    cuts: dict[tuple[int, ...], Callable[[Tensor], Tensor]] = {
        (6,): lambda x: x,
        (1,): lambda x: x[:1],
        (): lambda x: x[0],
        (2, 3): lambda x: x.unflatten(0, (2, 3)),
    }
    for batch, cut in cuts.items():
        found = estimator(_mapped(seen, cut))
        _require(
            isinstance(found, Channel),
            f"it returned a {type(found).__name__}. Return a Channel, as problem.channel gives.",
        )
        _require(
            found.batch_shape == batch,
            f"frames with the leading axes {list(batch)} gave channels with "
            f"{list(found.batch_shape)}. Index from the end, with `...`, and squeeze no axis.",
        )
        _require(
            (found.grid, found.antennas) == (link.grid, antennas),
            "its channel has another grid or other antennas than the link. Build it on "
            "link.waveform, with Paths.mimo for antennas, or raise NotApplicableError for them.",
        )


def _dtypes(case: _Case) -> None:
    estimator = case.build()
    for dtype in (torch.complex64, torch.complex128):
        found = estimator(case.frames(2, dtype).observe(20, 15)).dtype
        _require(
            found == dtype,
            f"{dtype} frames gave a {found} channel. Give constants and gains the input's dtype.",
        )


def _unchanged_inputs(case: _Case) -> None:
    seen = case.frames(3).observe(20, 15)
    before = _mapped(seen, torch.clone)
    case.build()(seen)
    for name, value in vars(seen).items():
        _require(
            torch.equal(value, getattr(before, name)),
            f"it changed seen.{name}. Write x = x / y, not x /= y, or clone it first.",
        )


def _batch_independence(case: _Case) -> None:
    estimator = case.build()
    seen = case.frames(4, torch.complex128).observe(torch.linspace(0, 30, 4), 15)
    together = case.echo(estimator(seen))
    for index in (0, 3):
        alone = case.echo(estimator(_mapped(seen, itemgetter(slice(index, index + 1)))))
        _require(
            _is_same(alone[0], together[index]),
            "a frame's estimate changed with the other frames of its batch, or from one call to "
            "the next. Take means, maxima and stopping rules for each frame, and keep no state.",
        )


def _finite_results(case: _Case) -> None:
    estimator, frames = case.build(), case.frames(2)
    for snr in (-30, 0, 30, 60, 100):
        _require(
            case.echo(estimator(frames.observe(snr, snr))).isfinite().all(),
            f"its estimate is not finite at {snr} dB. Put a floor under divisors and logarithms, "
            "and a ridge on matrices that are inverted.",
        )


def _uses_data(case: _Case) -> None:
    estimator, frames = case.build(), case.frames(2, torch.complex128)
    if case.link.layout.shares_frame or getattr(estimator, "uses_data", True):
        return
    remedy = "Set uses_data = True, or use only seen.pilot and noise_var / pilot_energy."
    expected = case.echo(estimator(frames.observe(10, 25)))
    try:
        found = case.echo(estimator(frames.observe(10, 0, with_data=False)))
    except (TypeError, AttributeError, ValueError) as error:
        raise AssertionError(f"it fails without a data frame ({error}). {remedy}") from error
    _require(
        _is_same(found, expected), f"its estimate depends on the data frame or its SNR. {remedy}"
    )


def _perturbed(case: _Case) -> nn.Module:
    """As after some training, so that layers which start at zero hide nothing."""
    model = case.build()
    for weight in model.parameters():
        if weight.requires_grad:
            weight.detach().add_(0.01 * torch.randn_like(weight))
    return model


def _gradients(case: _Case) -> None:
    model, frames = _perturbed(case).train(), case.frames(4)
    weights = {name: x for name, x in model.named_parameters() if x.requires_grad}
    if not weights:
        return
    with torch.enable_grad():
        loss = frames.nmse(model(frames.observe(torch.linspace(0, 30, 4), 15))).log().mean()
        if loss.requires_grad:
            loss.backward()
    for name, weight in weights.items():
        _require(
            weight.grad is not None,
            f"no gradient reaches {name}. Remove detach(), item() or no_grad() on its way to the "
            "gains, or make it a buffer.",
        )
        _require(
            weight.grad is not None and weight.grad.isfinite().all(),
            f"the gradient of {name} is not finite. Keep abs(), sqrt() and divisions off zero.",
        )
    _require(
        any(x.grad is not None and x.grad.any() for x in weights.values()),
        "every gradient is zero. Replace hard thresholds and rounding by smooth ones.",
    )


def _checkpoint(case: _Case) -> None:
    model, seen = _perturbed(case), case.frames(2).observe(10, 15)
    if not list(model.parameters()):
        return
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "model.ckpt"
        save_model(model, file, link=case.link)
        torch.rand(1)  # what the constructor draws must not come out the same by chance
        loaded = load_model(file, case.link, type(model))
    _require(
        _is_same(case.echo(loaded(seen)), case.echo(model(seen))),
        "it gives another estimate after save_model and load_model. Make every learned or random "
        "tensor a parameter or a buffer.",
    )


# Each rule, and what to try if the estimator raises under it.
_RULES = {
    "shapes": (_shapes, "Frames may have no leading axis, or several: index with `...`."),
    "dtypes": (_dtypes, "Convert weights and constants to the input's dtype."),
    "unchanged inputs": (_unchanged_inputs, "Clone what you change."),
    "finite results": (_finite_results, "Put a ridge on matrices that are factored."),
    "batch independence": (_batch_independence, "The SNR may differ from frame to frame."),
    "uses_data": (_uses_data, "Set uses_data = True."),
    "gradients": (_gradients, "Avoid in-place changes to tensors that the gradient needs."),
    "checkpoint": (_checkpoint, "Take plain options, and build the same layers from them."),
}


def _links() -> Iterator[tuple[str, Link]]:
    spread = _CHANNEL.max_delay, _CHANNEL.max_doppler
    yield "an exclusive pilot", Link(Zak(_GRID), Exclusive(), *spread)
    yield "an embedded pilot", Link(DZT(_GRID), Embedded(), *spread)
    yield "a pilot block", Link(Sampled(_GRID), Block(4), *spread)
    yield "OFDM", Link(OFDM(_GRID, prefix=2), Scattered(), *spread)
    yield "2 × 3 antennas", Link(Sampled(_GRID), Block(4), *spread, tx_antennas=2, rx_antennas=3)


def _built(cls: type, link: Link, options: dict[str, Any]) -> nn.Module:
    return cls(link, **options).eval()


def check_estimator(cls: type, **options: Any) -> None:
    """Raise `AssertionError`, naming the rule and a remedy, unless `cls(link, **options)` is sound.

    It is tried on five small links, less those that it refuses with `NotApplicableError`. The
    rules are: shapes, dtypes, unchanged inputs, finite results from −30 to 100 dB, batch
    independence, a truthful `uses_data = False`, and with parameters, gradients and a checkpoint
    round trip. They say nothing of accuracy. Global random state is left as it was.
    """
    if not isinstance(cls, type) or not issubclass(cls, nn.Module):
        raise TypeError(f"check_estimator takes an estimator's class, not a {type(cls).__name__}.")
    refusals, links = [], dict(_links())
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        for where, link in links.items():
            case = _Case(partial(_built, cls, link, options), link)
            try:
                case.build()
            except NotApplicableError as refusal:
                refusals.append(str(refusal))
                continue
            for rule, (check, hint) in _RULES.items():
                start = f"{cls.__name__} breaks the rule '{rule}' with {where}"
                try:
                    check(case)
                except AssertionError as broken:
                    raise AssertionError(f"{start}: {broken}") from None
                except Exception as error:
                    hint += " For a link that it does not serve, raise NotApplicableError."
                    raise AssertionError(f"{start}: it raised {error!r}. {hint}") from error
    _require(len(refusals) < len(links), f"{cls.__name__} refuses every link tried. {refusals[:1]}")
