"""Greedy ways out of poor local modes. They do not keep the posterior, so they stop halfway through warm-up."""

import itertools

import numpy as np
from scipy import optimize

from torchprox.models.flows.chain import Chain


def improve(chain: Chain, iteration: int, warmup: int) -> None:
    if 0.1 * warmup <= iteration < 0.5 * warmup:
        (add_missing_factor, fold_spare_factor, unmix_factors, fold_spare_factor)[iteration % 4](chain)


def fold_spare_factor(chain: Chain) -> None:
    """If one factor's loadings are a mixture of the others' to within the noise, share its flows among those.

    The exact moves remove such a factor too, but slowly, an edge at a time.
    """
    loadings, flows = chain.loadings, chain.flows[:, : chain.prior.m]
    if len(loadings) < 2:
        return
    fits = [optimize.nnls(np.delete(loadings, k, 0).T, row) for k, row in enumerate(loadings)]
    losses = [np.square(error * row / chain.noise).sum() for (_, error), row in zip(fits, flows, strict=True)]
    spare = int(np.argmin(losses))
    if losses[spare] > 3 * loadings.shape[1]:  # noise alone gives about one for each time
        return
    del chain.factors[spare]
    chain.raw = np.delete(chain.raw, spare, 0)
    for k, share in enumerate(fits[spare][0]):
        chain.factors[k] = chain.prior.shifted(chain.factors[k], share * flows[spare])


def add_missing_factor(chain: Chain) -> None:
    """If the residuals have a pattern well beyond what noise gives, make a factor of it."""
    m, loadings = chain.prior.m, chain.loadings
    if len(loadings) == chain.candidates:
        return
    residual = chain.observations.residual(loadings, chain.flows)[:, :m]
    row = chain.rng.standard_normal(len(residual))
    for _ in range(20):
        row = residual @ (row @ residual)
        row /= np.linalg.norm(row) + 1e-300
    if np.linalg.norm(row @ residual) < 1.5 * chain.noise * np.sqrt(residual.shape).sum():
        return
    row *= np.sign(row[np.abs(row).argmax()])
    flows = row @ residual
    size = np.median(np.abs(flows[flows != 0]))
    latent = chain.prior.from_sites(chain.prior.sites_at(flows[None] / size))[0][0]
    chain.factors.append(chain.prior.factor(latent))
    chain.raw = np.vstack([chain.raw, row * size])


def unmix_factors(chain: Chain) -> None:
    """Where one factor clearly contains a multiple of another, move that multiple into the other's loadings."""
    m = chain.prior.m
    for taker, giver in itertools.permutations(range(len(chain.factors)), 2):
        loadings, mixed, given = chain.loadings, chain.factors[taker].flows[:m], chain.factors[giver].flows[:m]
        largest = np.argsort(-np.abs(given))[: min(8, np.count_nonzero(given))]
        amounts = np.append(0.0, -mixed[largest] / given[largest])[:, None]  # each empties one edge
        strengths = (mixed + amounts * given) * np.linalg.norm(loadings[taker]) / chain.noise
        clipped = np.minimum(loadings[giver] - amounts * loadings[taker], 0) / chain.noise
        costs = 0.5 * np.log1p((strengths / 2) ** 2).sum(1) + 0.25 * np.square(clipped).sum(1) * (given @ given)
        amount = amounts[costs.argmin(), 0]
        row = loadings[giver] - amount * loadings[taker]
        if costs.min() < costs[0] - 5 and row.max() > 0:
            chain.factors[taker], chain.raw[giver] = chain.prior.shifted(chain.factors[taker], amount * given), row
