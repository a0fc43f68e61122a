"""Elementwise functions and loop tests that are safe for gradients and for any device."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")


def tensor_of(values: Any, dtype: torch.dtype) -> Tensor:
    """`values` as a tensor. Plain Python numbers take `dtype`, and arrays keep their own."""
    return torch.as_tensor(values, dtype=None if hasattr(values, "dtype") else dtype)


def complex_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """complex128 if any of `dtypes` has double precision, else complex64."""
    double = torch.float64 in dtypes or torch.complex128 in dtypes
    return torch.complex128 if double else torch.complex64


def power(values: Tensor) -> Tensor:
    """|values|² of a complex tensor, with a finite gradient at zero."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def energy(values: Tensor, axes: int = 1) -> Tensor:
    """Σ|values|² over the last `axes` axes of a complex tensor."""
    parts = torch.view_as_real(values.resolve_conj())
    return parts.square().sum(tuple(range(-axes - 1, 0)))


def phasor(turns: Tensor) -> Tensor:
    """exp(j2π · turns)."""
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())


def ramp_factors(
    rate: Tensor, starts: Tensor, run: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """exp(j2π · rate · t) at `starts` and at 0 … run − 1, whose outer product is a whole ramp.

    That needs few exponentials, so their phases are reduced in double precision.
    """
    times = torch.cat([starts, torch.arange(run, device=starts.device)])
    factors = phasor((rate.double()[..., None] * times).frac().to(dtype.to_real()))
    return factors[..., : len(starts)], factors[..., len(starts) :]


def outer(coarse: Tensor, fine: Tensor) -> Tensor:
    """The outer product of [..., N] and [..., M], flat: [..., N · M]."""
    return (coarse[..., :, None] * fine[..., None, :]).flatten(-2)


def ramp(rate: Tensor, starts: Tensor, run: int, dtype: torch.dtype) -> Tensor:
    """exp(j2π · rate · t) for t = start + 0 … run − 1 at each of `starts`: [..., starts · run]."""
    return outer(*ramp_factors(rate, starts, run, dtype))


def side_by_side(parts: Sequence[Tensor], axis: int) -> Tensor:
    """`parts` joined along the negative `axis`, before which their axes broadcast."""
    batch = torch.broadcast_shapes(*(x.shape[:axis] for x in parts))
    return torch.cat([x.expand(*batch, *x.shape[axis:]) for x in parts], axis)


def sinc(values: Tensor) -> Tensor:
    """sin(πx) / (πx). Several times faster than `torch.sinc`, with a sound gradient near zero."""
    angle = math.pi * values
    near_zero = angle.abs() < (1e-3 if values.dtype == torch.float64 else 2e-2)
    safe = angle.masked_fill(near_zero, 1.0)
    return torch.where(near_zero, 1 - angle.square() / 6, safe.sin() / safe)


def all_true(mask: Tensor) -> bool:
    """Whether a whole batch meets a test. Never on the `meta` device, which holds no values."""
    return not mask.is_meta and bool(mask.all())


def any_true(mask: Tensor) -> bool:
    """Whether any entry meets a test. Never on the `meta` device, which holds no values."""
    return not mask.is_meta and bool(mask.any())


def indices_of(mask: Tensor) -> Tensor:
    """Where `mask` [B] holds. Everywhere on the `meta` device, which holds no values."""
    return torch.arange(len(mask), device=mask.device) if mask.is_meta else mask.nonzero()[:, 0]


def unit_probe(shape: tuple[int, ...], like: Tensor, seed: int = 0) -> Tensor:
    """A fixed unit-modulus tensor of pseudo-random phases, with the dtype and device of `like`."""
    generator = torch.Generator().manual_seed(seed)
    return phasor(torch.rand(shape, generator=generator, dtype=torch.float64)).to(like)


def check_device(device: torch.device | str, remedy: str) -> None:
    """Refuse a device that is missing, or has no double precision, as Apple's GPUs have not."""
    try:
        probe = torch.zeros(1, device=device)
        probe.cpu()
    except (RuntimeError, AssertionError, TypeError):
        raise ValueError(f"device={device} is not available. {remedy}") from None
    try:
        probe.double()
    except (RuntimeError, TypeError):
        raise ValueError(
            f"device={device} has no float64, which delays and Dopplers need. {remedy}"
        ) from None


def without_autocast(function: Callable[P, T]) -> Callable[P, T]:
    """Keeps `function` out of mixed precision, whose three digits would floor every NMSE."""

    @wraps(function)
    def exact(*given: P.args, **named: P.kwargs) -> T:
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*given, **named)

    return exact
