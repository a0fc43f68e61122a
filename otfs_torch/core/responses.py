"""Time-varying filters h[..., time, delay] as sums of paths, and paths as such filters."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.linalg.tensors import (
    any_true,
    complex_dtype,
    phasor,
    power,
    sinc,
    tensor_of,
    without_autocast,
)
from otfs_torch.linalg.tones import tone_fit, tones_at

_TONES_A_BIN, _SPARE_BINS = 2, 1
_ROUNDINGS = 30  # of the filter's precision: less than that is not worth huge gains that cancel
_MISFIT = 0.03  # of the filter's energy
_UNEVEN = 1e-3  # of the step between delays


def seconds(name: str, values: Any, device: torch.device) -> Tensor:
    """`values` as float64 on `device`, if they are real, finite and have at least one axis."""
    found = tensor_of(values, torch.float64)
    if found.is_complex() or not found.ndim or not found.numel() or any_true(~found.isfinite()):
        raise ValueError(f"{name} must be a list of finite, real numbers of seconds.")
    return found.to(device, torch.float64)


def tap_delays(delays: Any, times: Any, device: torch.device) -> Tensor:
    """`delays` in seconds. Whole numbers beyond the span of `times` are refused as indices."""
    found, times = seconds("delays", delays, device), seconds("times", times, torch.device("cpu"))
    span = float((times.max() - times.min()).detach())
    if span and any_true(found.abs() > span) and not any_true(found != found.round()):
        raise ValueError(
            f"delays are whole numbers beyond the {span:.3g} s that times spans. Give seconds, "
            "such as the taps' indices times the link's delay_resolution."
        )
    return found


def _along_one_axis(name: str, values: Any, device: torch.device) -> Tensor:
    if (found := seconds(name, values, device)).ndim > 1:
        raise ValueError(f"{name} has shape {list(found.shape)}, but it must have one axis.")
    return found


def _dopplers(times: Tensor, low: float, high: float) -> Tensor:
    """Tones half a bin apart that reach a bin beyond `low` and `high`, in hertz."""
    if not (span := float(times.max() - times.min())):
        return times.new_full((1,), (low + high) / 2)
    if (high - low) * span >= len(times) - 1:
        raise ValueError(
            f"max_doppler={high:g} Hz needs more than {high - low:g} snapshots a second, but times "
            f"has {(len(times) - 1) / span:.4g}. Give times in seconds and Dopplers in hertz."
        )
    first = math.floor((low * span - _SPARE_BINS) * _TONES_A_BIN + 1e-6)
    last = math.ceil((high * span + _SPARE_BINS) * _TONES_A_BIN - 1e-6)
    return torch.arange(first, last + 1).to(times) / (_TONES_A_BIN * span)


@without_autocast
def as_tones(
    h: Tensor, times: Any, max_doppler: float, min_doppler: float | None, ridge: float
) -> tuple[Tensor, Tensor]:
    """The c [..., K, L] and Dopplers ν [K] of h[..., t, l] = Σₖ c[..., k, l] · exp(j2π νₖ t)."""
    high = checks.number("max_doppler", max_doppler, 0 if min_doppler is None else -math.inf)
    low = -high if min_doppler is None else checks.number("min_doppler", min_doppler, high=high)
    times = _along_one_axis("times", times, torch.device("cpu")).detach()
    if h.ndim < 2 or h.shape[-2] != len(times):
        hint = " Pass its transpose (.mT)." if h.ndim > 1 and h.shape[-1] == len(times) else ""
        raise ValueError(f"h {list(h.shape)} must be [..., {len(times)} times, delays].{hint}")
    dtype, doppler = complex_dtype(h.dtype), _dopplers(times, low, high)
    noise = checks.number("ridge", ridge, 0) + (_ROUNDINGS * torch.finfo(dtype).eps) ** 2
    fit = tone_fit(times, doppler, torch.full_like(doppler, 1 / len(doppler)), noise).to(h.device)
    return (fit @ h.to(fit.dtype)).to(dtype), doppler.to(h.device)


@torch.no_grad()
def check_fit(h: Tensor, times: Any, amplitudes: Tensor, doppler: Tensor, ridge: float) -> None:
    """Refuse an `h` that is not finite. Warn if the result of `as_tones` misses far more of it than
    the noise `ridge` explains."""
    if any_true(~h.isfinite()):
        raise ValueError("h must be finite. Leave a missing snapshot out of both h and times.")
    fitted = tones_at(seconds("times", times, h.device), doppler).to(amplitudes) @ amplitudes
    missed = power(h - fitted).sum() / power(fitted).sum().clamp_min(1e-30)
    if any_true(missed > _MISFIT + 2 * ridge):
        warnings.warn(
            f"The paths miss {10 * missed.log10():.0f} dB of h. Raise max_doppler, or check that "
            "times holds each row's seconds. If that is noise, give its power as ridge.",
            stacklevel=4,
        )


@without_autocast
def sampled_response(
    gain: Tensor, delay: Tensor, doppler: Tensor, times: Any, delays: Any, band_centre: float
) -> Tensor:
    """`Paths.response` of the paths' `gain`, `delay` and `doppler`, which broadcast to [..., P]."""
    times = _along_one_axis("times", times, gain.device)
    delays = _along_one_axis("delays", delays, gain.device)
    step = (delays[-1] - delays[0]) / (len(delays) - 1) if len(delays) > 1 else math.inf
    if any_true((delays.diff() - step).abs() >= _UNEVEN * step):
        raise ValueError("delays must rise in even steps, such as the link's delay_resolution.")
    delay, doppler = delay.double()[..., None], doppler.double()[..., None]
    offsets = (delays - delay) / step
    across = (sinc(offsets) * phasor(band_centre * offsets)).to(gain.dtype)
    along = phasor(doppler * (times - delay)).to(gain.dtype)
    return along.mT @ (gain[..., None] * across)
