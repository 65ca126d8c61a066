"""A smooth increasing function of one variable, with its inverse."""

import torch
from torch import Tensor


class IncreasingSpline:
    """A cubic B-spline on evenly spaced knots, continued as a straight line at both ends.

    Its coefficients increase, so it does too; and it has two continuous derivatives everywhere.
    """

    def __init__(self, first: float, last: float, values: Tensor) -> None:
        """Follow increasing `values` at evenly spaced points from `first` to `last`."""
        self.first, self.spacing = first, (last - first) / (len(values) - 1)
        padded = _continued(values)
        coefficients = values - padded.diff(n=2) / 6
        steps = torch.maximum(coefficients.diff(), values.diff() / 4).clamp(min=1e-6)
        c = _continued(torch.cat([coefficients[:1], coefficients[0] + steps.cumsum(0)]))
        a0, a1, a2, a3 = c[:-3], c[1:-2], c[2:-1], c[3:]
        # One row an interval: the cubic's coefficients in the position within it.
        self.cubics = torch.stack(
            [(a0 + 4 * a1 + a2) / 6, (a2 - a0) / 2, (a0 - 2 * a1 + a2) / 2, (a3 - a0) / 6 + (a1 - a2) / 2], -1
        )

    def __call__(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the slope at `t`."""
        cubics = self.cubics.to(t)
        position = (t - self.first) / self.spacing
        interval = position.detach().nan_to_num().floor().clamp(0, len(cubics) - 1)
        c0, c1, c2, c3 = cubics.index_select(0, interval.long().flatten()).reshape(*t.shape, 4).unbind(-1)
        offset = position - interval
        u = offset.clamp(0, 1)
        slope = c1 + u * (2 * c2 + 3 * u * c3)
        return c0 + u * (c1 + u * (c2 + u * c3)) + slope * (offset - u), slope / self.spacing

    def inverse(self, value: Tensor) -> Tensor:
        """The t at which the spline has this value, differentiably."""
        starts = self.cubics[:, 0].to(value).contiguous()
        interval = (torch.bucketize(value.detach().contiguous(), starts) - 1).clamp(min=0)
        t = self.first + (interval.to(value) + 0.5) * self.spacing
        for _ in range(8):
            t = t.detach()
            here, slope = self(t)
            t = t + (value - here) / slope
        return t


def _continued(x: Tensor) -> Tensor:
    return torch.cat([2 * x[:1] - x[1:2], x, 2 * x[-1:] - x[-2:-1]])
