"""The standard deviation of a model's errors, which is a number or has a prior."""

import math
import numbers
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchprox.inference.density.starts import restate_init, starting_value

Noise = float | Distribution
_FLOOR = 1e-5


def checked_noise(noise: Any) -> Noise | None:
    if noise is None:
        return None
    if isinstance(noise, Distribution):
        if not callable(noise) or noise.support is constraints.real or noise.batch_shape or noise.event_shape:
            raise ValueError(f"a prior on noise must be a Pyro distribution of one positive number, but got {noise!r}")
        return noise
    if not (isinstance(noise, numbers.Real) or (isinstance(noise, Tensor) and noise.numel() == 1)):
        raise TypeError(f"noise must be a number or a distribution, but got {noise!r}")
    if not 0 < float(noise) < math.inf:
        raise ValueError(f"noise must be positive and finite, but got {noise}")
    return float(noise)


class _AboveFloor(dist.TransformedDistribution):
    """A log-normal moved up by a floor, without which data that have no noise would drive it to zero."""

    def __init__(self, median: Tensor, floor: Tensor, spread: float) -> None:
        self.floor = floor
        super().__init__(dist.LogNormal(median.log(), spread), [dist.transforms.AffineTransform(floor, 1.0)])

    @property
    def support(self) -> Any:
        return constraints.greater_than(self.floor)

    def lifted(self, init: dict[str, Any]) -> dict[str, Any]:
        """The floor depends on the data, so a positive start that is under it is moved up and not refused."""
        if "noise" not in init:
            return init
        noise = starting_value("noise", init["noise"], self.floor.shape).to(self.floor)
        return init | {"noise": torch.where((noise > 0) & (noise <= self.floor), 1.1 * self.floor, noise)}


def checked_resolution(resolution: Any) -> float:
    if isinstance(resolution, bool) or not isinstance(resolution, numbers.Real):
        raise TypeError(f"resolution must be a number, but got {resolution!r}")
    if not 0 <= float(resolution) < 1:
        raise ValueError(f"resolution is a share of the data's spread, from 0 to under 1, but got {resolution}")
    return float(resolution)


def noise_prior(noise: Noise | None, scale: Tensor, spread: float = 2.0, floor: float | Tensor = 0.0) -> Noise:
    """The user's choice, or a log-normal about a third of the data's scale, above a floor in the data's units."""
    return _AboveFloor(scale / 3, (_FLOOR * scale).clamp(min=floor), spread) if noise is None else noise


def sample_noise(noise: Noise, like: Tensor) -> Tensor:
    if isinstance(noise, _AboveFloor):
        restate_init(noise.lifted)
    if isinstance(noise, Distribution):
        return pyro.sample("noise", noise.to_event()).to(like)  # type: ignore[attr-defined]
    return like.new_full((), noise)


def noise_start(noise: Noise, estimate: Tensor) -> dict[str, Tensor]:
    """A starting value for the noise, if it is random and its prior allows this one."""
    if isinstance(noise, _AboveFloor):
        estimate = torch.maximum(estimate, 2 * noise.floor)
    support = noise.support if isinstance(noise, Distribution) else None
    usable = support is not None and (estimate > 0).all() and support.check(estimate).all()
    return {"noise": estimate} if usable else {}


def fixed_noise(noise: Noise) -> float | None:
    return None if isinstance(noise, Distribution) else noise
