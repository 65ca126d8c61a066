"""What the norm balls share."""

from torch import Tensor

from torchprox.operators.checks import reject
from torchprox.operators.inputs import Numeric
from torchprox.operators.sets.convex_set import ConvexSet


class Ball(ConvexSet):
    """The vectors whose norm is at most `radius`."""

    radius: Tensor

    def __init__(self, radius: Numeric) -> None:
        super().__init__()
        self.register_argument("radius", radius)
        reject(self.radius < 0, self.radius, "the set is empty: radius must not be negative")
