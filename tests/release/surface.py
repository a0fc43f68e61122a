"""Reads the public surface of whichever version is imported, as plain values."""

import dataclasses
import inspect

import numpy as np

import otfs_torch as ot
from otfs_torch.cli.experiment import Experiment
from otfs_torch.cli.launch import compose

SMALL = "grid.delay_bins=16 grid.doppler_bins=4 seed=3"
DRAWS = [
    *(f"waveform={name}" for name in ("zak", "multicarrier", "dzt", "sampled", "ideal")),
    "waveform.pulse=gaussian pilots=embedded",
    "waveform=sampled waveform.pulse=prolate pilots=block pilots.symbols=2 qam=64",
    "waveform=sampled squint_carrier=5e6 whole_bins=both pilots=embedded_box qam=16",
    "tx_antennas=2 rx_antennas=2 channel=tdl_d",
    "rx_antennas=2 antenna_gains=array channel=system_i",
    *(f"channel={name}" for name in ("aeronautical", "five_paths", "mixture", "random_delays")),
]


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        is_public = not name.startswith("_") or name in ("__call__", "__add__", "__getitem__")
        if is_public and owner.__module__.startswith("otfs_torch"):
            member = getattr(kind, name)
            yield name, parameters(member) if callable(member) else None
    for entry in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if not entry.name.startswith("_"):
            yield entry.name, None


def exported():
    """Every exported name and member, with its parameters if it can be called."""
    objects = {name: getattr(ot, name) for name in ot.__all__}
    for prefix, module in list(objects.items()):
        if inspect.ismodule(module):
            objects |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    found = {}
    for name, value in objects.items():
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = parameters(value) if callable(value) and not is_error else None
        if inspect.isclass(value):
            found |= {f"{name}.{member}": signature for member, signature in members(value)}
    return found


def drawn(settings):
    """The start of every tensor of two frames from each split, and of what is received."""
    source, parts = Experiment(compose(f"{SMALL} {settings}".split())).source, []
    for split in ("train", "validation", "test"):
        frames = source.draw(2, 5, split)
        seen = frames.observe(10, 15)
        for values in (*frames.tensors().values(), seen.pilot, seen.data):
            values = values.flatten(1) if values.ndim > 1 else values[:, None]
            values = values[:, :6].numpy().astype(complex).ravel()
            parts.append(values / max(abs(values).max(), 1e-30))
    return np.concatenate(parts)
