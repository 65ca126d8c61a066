"""An operator and its λ as one layer."""

import torch
from torch import Tensor, nn

from torchprox.operators.base import Prox
from torchprox.operators.inputs import Numeric, as_tensor


class ProxLayer(nn.Module):
    """An operator with a learnable λ that stays positive, for `nn.Sequential` and `parametrize`.

        x ↦ prox(x, λ),    λ = exp(log_lam)

    As a parametrisation it makes a layer's weights exactly sparse or low-rank. Registering it keeps the
    weights as they are, if the map can reach them. `requires_grad_(False)` holds λ fixed.

    Args:
        prox: The operator.
        lam: The starting λ: one number, or an array that broadcasts against the input's batch axes.
        leak: Where the map is flat no gradient passes, so a unit that is off stays off. With `leak`, the
            backward pass uses (1 − leak)·∂θ/∂β + leak·I instead; 1 is the straight-through estimator.
            The output, and λ's gradient, do not change. It may be reassigned during training.

    Attributes:
        log_lam: The parameter that is learned.
    """

    def __init__(self, prox: Prox, lam: Numeric = 1.0, *, leak: float = 0.0) -> None:
        super().__init__()
        if not isinstance(prox, Prox):
            raise TypeError(f"prox must be an operator such as L1(), but got {prox!r}")
        start = lam.detach() if isinstance(lam, Tensor) else as_tensor("lam", lam, None).to(torch.get_default_dtype())
        log_lam = start.log()
        if not log_lam.is_meta and not log_lam.isfinite().all():
            raise ValueError(f"lam must be positive and finite, but got {lam}")
        if not 0 <= leak <= 1:
            raise ValueError(f"leak must be from 0 to 1, but got {leak}")
        self.prox, self.log_lam, self.leak = prox, nn.Parameter(log_lam), leak

    @property
    def lam(self) -> Tensor:
        """The current λ."""
        return self.log_lam.exp()

    def forward(self, beta: Tensor) -> Tensor:
        """θ = prox(β, λ)."""
        if not self.leak:
            return self.prox(beta, self.lam)
        bypass = self.leak * (beta - beta.detach())  # zero, with a gradient
        return self.prox(beta - bypass, self.lam) + bypass

    def right_inverse(self, theta: Tensor) -> Tensor:
        """Some β that maps to θ; `parametrize` calls this when weights are registered or assigned."""
        return self.prox.preimage(theta, self.lam)

    def extra_repr(self) -> str:
        lam = self.lam
        shown = f"lam={lam.item():g}" if lam.dim() == 0 and not lam.is_meta else f"lam: {tuple(lam.shape)}"
        return f"{shown}, leak={self.leak:g}" if self.leak else shown
