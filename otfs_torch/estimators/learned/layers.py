"""Network parts that the learned estimators share."""

import torch
from torch import Tensor, nn

_DECADES = 5.0  # natural logarithms are divided by this, which brings features near ±1


def logarithms(*positives: Tensor, like: Tensor) -> Tensor:
    """Positive tensors that broadcast to [B, ...] as features [B, count, ...], typed as `like`."""
    stacked = torch.stack(torch.broadcast_tensors(*positives), 1)
    return ((stacked + 1e-12).log() / _DECADES).to(like.dtype)


def zeroed(layer: nn.Module) -> nn.Module:
    """`layer` with zero output, so that an untrained model starts as its classical parent."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class MapNetwork(nn.Module):
    """Three 3 × 3 convolutions over a map [Dopplers, delays].

    They also know where each point lies, and the strongest features at its delay.
    """

    def __init__(self, shape: tuple[int, int], inputs: int, outputs: int, width: int) -> None:
        super().__init__()
        self.place = nn.Parameter(torch.zeros(width, *shape))
        self.first = nn.Conv2d(inputs, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        self.same_delay = nn.Conv2d(width, width, (1, 3), padding=(0, 1))
        self.last = zeroed(nn.Conv2d(width, outputs, 3, padding=1))

    def forward(self, features: Tensor) -> Tensor:
        """[B, inputs, points] → [B, outputs, points]."""
        maps = features.unflatten(-1, self.place.shape[1:])
        maps = maps.contiguous(memory_format=torch.channels_last)
        hidden = nn.functional.silu(self.first(maps) + 4 * self.place)
        hidden = self.second(hidden) + self.same_delay(hidden.amax(-2, keepdim=True))
        return self.last(nn.functional.silu(hidden)).flatten(2)


def bounded_exp(logarithm: Tensor, like: Tensor) -> Tensor:
    """exp of a network's output, kept within e^±12 and typed as `like`."""
    return (12 * torch.tanh(logarithm / 12)).exp().to(like.dtype)
