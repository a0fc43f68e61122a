"""A mixture of channel models."""

from collections.abc import Sequence

from numpy.random import Generator

from otfs_torch.fading.base import ChannelModel, Draw


class Mixture(ChannelModel):
    """Each frame, or each whole sequence, comes from one of `channels`, all equally likely.

    `doppler_rate` and `lifetime` are as for any `ChannelModel`, and hold for all of them.
    """

    is_stateless = True

    def __init__(
        self,
        channels: Sequence[ChannelModel],
        doppler_rate: float = 0.0,
        lifetime: float | None = None,
    ) -> None:
        if not channels or not all(isinstance(model, ChannelModel) for model in channels):
            raise ValueError(f"channels={channels} must list at least one channel model.")
        if any(model.is_recorded for model in channels):
            raise ValueError("A measured channel cannot be part of a mixture. Run it on its own.")
        if any(model.doppler_rate or model.lifetime for model in channels):
            raise ValueError("Set doppler_rate and lifetime on the mixture, not on its channels.")
        self._channels, carriers = list(channels), {model.carrier for model in channels}
        self.has_arrays = any(model.has_arrays for model in channels)
        self.set_motion(doppler_rate, lifetime, carriers.pop() if len(carriers) == 1 else None)
        super().__init__(
            "+".join(model.name for model in channels),
            max(model.max_delay for model in channels),
            max(model.max_doppler for model in channels),
            min(model.min_doppler for model in channels),
        )

    def _chosen(self, rng: Generator) -> ChannelModel:
        return self._channels[rng.integers(len(self._channels))]

    def draw(self, rng: Generator, split: str, index: int) -> Draw:
        return self._chosen(rng).draw(rng, split, index)

    def successors(self, rng: Generator, first_rng: Generator, split: str, index: int) -> Draw:
        return self._chosen(first_rng).successors(rng, first_rng, split, index)
