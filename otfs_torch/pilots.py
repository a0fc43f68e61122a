"""Pilot layouts: where the pilots go, and which bins are left for data."""

from otfs_torch.link.pilots import (
    Block,
    Chirp,
    Embedded,
    Exclusive,
    Layout,
    Learned,
    Pilots,
    Scattered,
    Spread,
    Superimposed,
    ZeroPadded,
)

__all__ = [
    "Block",
    "Chirp",
    "Embedded",
    "Exclusive",
    "Layout",
    "Learned",
    "Pilots",
    "Scattered",
    "Spread",
    "Superimposed",
    "ZeroPadded",
]
