"""Pilot layouts: where the pilots go, and which bins are left for data."""

from otfs_torch.link.pilots import (
    Block,
    Embedded,
    Exclusive,
    Layout,
    Pilots,
    Scattered,
    Spread,
    Superimposed,
)

__all__ = [
    "Block",
    "Embedded",
    "Exclusive",
    "Layout",
    "Pilots",
    "Scattered",
    "Spread",
    "Superimposed",
]
