"""The clustered delay lines of 3GPP TR 38.901."""

import tomllib
from importlib.resources import files

import numpy as np
from numpy.random import Generator

from otfs_torch.arguments import checks
from otfs_torch.fading.base import ChannelModel, Draw, largest_doppler, unit_gains

_ANGLES = ("aod", "zod", "aoa", "zoa")  # azimuth and zenith, at the base station and the terminal


class CDL(ChannelModel):
    """A clustered delay line (3GPP TR 38.901, clause 7.7.1), ray by ray.

    Each cluster is 20 rays of equal power and random phase. Their azimuths φ and zeniths θ at both
    ends lie around the cluster's, and are coupled at random. CDL-D and CDL-E add a line of sight.
    The terminal moves level at the azimuth φᵥ, so a ray that meets it at (φ, θ) has the Doppler
    ν_max · sin θ · cos(φ − φᵥ).

    Both ends have a uniform linear array of isotropic, vertically polarised antennas along the
    y axis, with its broadside at φ = 0. From each antenna to the next, a ray's phase grows by
    2π · `antenna_spacing` · sin θ · sin φ.

    Args:
        profile: "cdl_a" to "cdl_e".
        delay_spread: the RMS delay spread in seconds.
        max_doppler: ν_max in hertz. Or give `speed_kmh`, with the `carrier` in hertz.
        direction_deg: φᵥ in degrees. By default each channel has its own, which is uniform.
        uplink: whether the terminal sends. By default the base station does.
        antenna_spacing: in wavelengths, at both ends.
        doppler_rate, lifetime: how paths change over time; see `ChannelModel`.

    Example:
        A terminal that moves at 180° heads for the line of sight, which arrives 8.5° from level:

        >>> towards = CDL("cdl_d", 30e-9, max_doppler=1000, direction_deg=180)
        >>> draw = towards.draw(np.random.default_rng(0), "test", 0)
        >>> print(len(draw.gain), draw.doppler[0].round(), draw.power[0].round(2))
        261 989.0 0.89
    """

    is_stateless = True
    has_arrays = True

    def __init__(
        self,
        profile: str,
        delay_spread: float,
        max_doppler: float | None = None,
        speed_kmh: float | None = None,
        carrier: float = 4e9,
        direction_deg: float | None = None,
        uplink: bool = False,
        antenna_spacing: float = 0.5,
        doppler_rate: float = 0.0,
        lifetime: float | None = None,
    ) -> None:
        tables = tomllib.loads((files(__package__) / "cdl.toml").read_text("utf-8"))
        offsets = np.array(tables.pop("ray_offsets"))
        table = tables[checks.choice("profile", profile, tables)]
        self._direction = direction_deg
        if direction_deg is not None:
            checks.number("direction_deg", direction_deg)
        self._is_uplink = checks.flag("uplink", uplink)
        self._spacing = checks.positive("antenna_spacing", antenna_spacing)
        self._direct = int(table["line_of_sight"])  # how many rays come before the clusters'
        rays = np.full(len(table["relative_delays"]), len(offsets))
        rays[: self._direct] = 1
        scale = checks.positive("delay_spread", delay_spread)
        self._delay = np.repeat(table["relative_delays"], rays) * scale
        power = 10 ** (np.array(table["powers_db"]) / 10)
        self._power = (power / power.sum() / rays).repeat(rays)
        self._centres = np.radians([table[name] for name in _ANGLES]).repeat(rays, 1)
        widths = np.radians([table["cluster_spreads"][name] for name in _ANGLES])
        self._offsets = np.tile(widths[:, None, None] * offsets, (len(rays) - self._direct, 1))
        doppler = largest_doppler(max_doppler, speed_kmh, carrier)
        super().__init__(profile, float(self._delay.max()), doppler)
        self.set_motion(doppler_rate, lifetime, carrier)

    def _drawn(self, rng: Generator, direction: float) -> Draw:
        angles = self._centres.copy()
        angles[:, self._direct :] += rng.permuted(self._offsets, axis=-1).reshape(len(angles), -1)
        azimuth, zenith = angles[::2], angles[1::2]
        doppler = self.max_doppler * np.sin(zenith[1]) * np.cos(azimuth[1] - direction)
        steps = self._spacing * np.sin(zenith) * np.sin(azimuth)
        steady = np.zeros(len(doppler), bool)
        gain = np.sqrt(self._power) * unit_gains(rng, steady)
        steering = steps if self._is_uplink else steps[::-1]
        return Draw(gain, self._delay, doppler, self._power, steady, steering=steering)

    def _heading(self, rng: Generator) -> float:
        random = rng.uniform(0, 2 * np.pi)
        return random if self._direction is None else np.radians(self._direction)

    def draw(self, rng: Generator, split: str, index: int) -> Draw:
        return self._drawn(rng, self._heading(rng))

    def successors(self, rng: Generator, first_rng: Generator, split: str, index: int) -> Draw:
        """New rays from `rng`, for a terminal that keeps the direction it drew from `first_rng`."""
        if type(self).draw is not CDL.draw:  # a subclass draws other channels
            return super().successors(rng, first_rng, split, index)
        return self._drawn(rng, self._heading(first_rng))
