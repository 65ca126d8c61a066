"""Point estimates from which a regression's chains start."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchprox.models.regression.columns import Columns
from torchprox.operators import L1
from torchprox.priors import ProximalPrior
from torchprox.priors.reproducible import private_stream

_MOST_SELECTED = 200
_SIMULATED, _CANDIDATES = 200_000, 200


def forward_selection(x: Columns, y: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients and the noise of least squares on columns added greedily, as many as the extended BIC likes."""
    n, p = x.shape
    norms = n * x.spread.square()
    residual, unexplained, basis = y, norms, y.new_zeros(n, 0)
    chosen: list[int] = []
    floor = 1e-20 * float(y @ y)
    squares = [max(float(y @ y), 1e-300)]
    size, lowest = 0, n * math.log(squares[0])
    while len(chosen) < min(size + 10, p, n // 3, _MOST_SELECTED):
        gains = torch.where(unexplained > 1e-8 * norms, x.products(residual).square() / unexplained, 0.0)
        if not gains.max() > floor:
            break
        chosen.append(int(gains.argmax()))
        column = x.take(chosen[-1:])[:, 0]
        direction = column - basis @ (column @ basis)
        direction = direction / direction.norm()
        basis = torch.cat([basis, direction[:, None]], 1)
        residual = residual - direction * (direction @ residual)
        unexplained = unexplained - x.products(direction).square()
        squares.append(max(float(residual @ residual), floor))
        score = n * math.log(squares[-1]) + len(chosen) * math.log(n) + 2 * math.log(math.comb(p, len(chosen)))
        if score < lowest:
            size, lowest = len(chosen), score
    theta, columns = y.new_zeros(p), chosen[:size]
    theta[columns] = torch.linalg.solve(basis[:, :size].T @ x.take(columns), y @ basis[:, :size])
    return theta, y.new_tensor(math.sqrt(squares[size] / (n - size)))


def ridge(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The same for ridge regression on standardised columns, with the penalty of generalised cross-validation."""
    norms = x.norm(dim=0)
    u, values, vh = torch.linalg.svd(x / norms, full_matrices=False)
    penalties = torch.logspace(-6, 3, 28, dtype=x.dtype, device=x.device)[:, None]
    kept = values.square() / (values.square() + penalties)
    squares = (y - (kept * (y @ u)) @ u.T).square().sum(1)
    freedom = (len(y) - 1 - kept.sum(1)).clamp(min=0)
    best = torch.where(freedom > 0.1 * len(y), squares / freedom.square(), torch.inf).argmin()
    theta = (values / (values.square() + penalties[best]) * (y @ u)) @ vh / norms
    return theta, (squares[best] / freedom[best].clamp(min=1)).sqrt()


def likeliest_lam(prior: ProximalPrior, theta: Tensor) -> Tensor | None:
    """The λ that is most probable given how many of θ's entries are on, if the prior is `L1`'s with one random λ."""
    prox, lam = prior.prox, prior.lam
    if not (isinstance(prox, L1) and isinstance(lam, Distribution)) or lam.batch_shape + lam.event_shape:
        return None
    try:
        with private_stream(0):
            beta, drawn = prior.base.sample((-(-_SIMULATED // len(theta)),)), lam.sample((_CANDIDATES,))
    except NotImplementedError:  # an improper prior
        return None
    weights = prox.weights.to(beta).expand(theta.shape)
    if not (can_be_off := weights > 0).any():
        return None
    limits = (beta.abs() / weights)[:, can_be_off].flatten().sort().values
    places = len(limits) - torch.logspace(0, math.log10(len(limits)), _CANDIDATES, device=limits.device).long()
    candidates = torch.cat([limits[places.clamp(min=0)].to(drawn), drawn])
    candidates = candidates[lam.support.check(candidates)]  # type: ignore[union-attr]
    off = (torch.searchsorted(limits, candidates.to(limits)).double() + 0.5) / (len(limits) + 1)
    on, size = (theta[can_be_off] != 0).sum() + 1, can_be_off.sum() + 2
    scores = lam.log_prob(candidates) + on * (-off).log1p() + (size - on) * off.log()
    return candidates[scores.nan_to_num(-torch.inf, -torch.inf).argmax()].detach()
