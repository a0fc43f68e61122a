"""The standards' tapped delay lines."""

import tomllib
from importlib.resources import files

import numpy as np
from numpy.random import Generator

from otfs_torch.fading.base import ChannelModel, Draw, faded, largest_doppler
from otfs_torch.runtime import checks

_LINE_OF_SIGHT_DOPPLER = 0.7  # of the largest, as in TR 38.901


class DelayProfile(ChannelModel):
    """Taps at a standard's delays and powers. Each is `rays` Rayleigh paths at ν_max · cos θ.

    Args:
        profile: "veh_a", "veh_b", "ped_a", "ped_b", "epa", "eva", "etu" or "tdl_a" … "tdl_e".
            TDL-D and TDL-E have a line of sight, at 0.7 of the largest Doppler.
        max_doppler: ν_max in hertz. Or give `speed_kmh`, with the `carrier` in hertz.
        delay_spread: the RMS delay spread in seconds, for the TDL profiles only.
        rays: paths a tap, each with its own gain and Doppler. With one, a tap keeps its power
            through a frame. Many give it the standards' Jakes spectrum. A line of sight is one ray.

    Example:
        >>> DelayProfile("veh_a", 815).draw(np.random.default_rng(0), "test", 0).delay.shape
        (6,)
    """

    is_stateless = True

    def __init__(
        self,
        profile: str,
        max_doppler: float | None = None,
        speed_kmh: float | None = None,
        carrier: float = 4e9,
        delay_spread: float | None = None,
        rays: int = 1,
    ) -> None:
        tables = tomllib.loads((files(__package__) / "profiles.toml").read_text("utf-8"))
        table = tables[checks.choice("profile", profile, tables)]
        if "relative_delays" in table:
            scale = checks.positive("delay_spread", delay_spread)
            self._delay = np.array(table["relative_delays"]) * scale
        elif delay_spread is None:
            self._delay = np.array(table["delays_ns"]) / 1e9
        else:
            raise ValueError(f"delay_spread={delay_spread} is for TDL: {profile} has fixed delays.")
        self._power = 10 ** (np.array(table["powers_db"]) / 10)
        self._line_of_sight = table["line_of_sight"]
        counts = np.full(len(self._delay), checks.whole("rays", rays))
        counts[: int(self._line_of_sight)] = 1
        self._delay, self._power = self._delay.repeat(counts), (self._power / counts).repeat(counts)
        doppler = largest_doppler(max_doppler, speed_kmh, carrier)
        name = profile if rays == 1 else f"{profile}_{rays}_rays"
        super().__init__(name, float(self._delay.max()), doppler)

    def draw(self, rng: Generator, split: str, index: int) -> Draw:
        doppler = self.jakes_dopplers(rng, len(self._delay))
        if self._line_of_sight:
            doppler[0] = _LINE_OF_SIGHT_DOPPLER * self.max_doppler
        return faded(rng, self._delay, doppler, self._power, self._line_of_sight)
