"""What a prior says about the dimension, before any data."""

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchprox.plots.canvas import new_figure
from torchprox.priors import ProximalPrior


def prior_dimension(prior: ProximalPrior, *, active: bool = False, draws: int | None = None) -> Figure:
    """The prior distribution of θ's dimension, with its central 90% marked.

    Args:
        prior: Any proximal prior. If it holds several problems, they are pooled.
        active: Count the parts that are on instead: non-zero groups, the rank, jumps or edges.
        draws: The size of the simulation.
    """
    if not isinstance(prior, ProximalPrior):
        raise TypeError(f"this plot needs a ProximalPrior, but got a {type(prior).__name__}")
    each = prior.dimension_distribution(active=active, draws=draws)
    shares = each.reshape(-1, each.shape[-1]).double().mean(0).cpu()
    counts = torch.arange(len(shares))
    low, high = torch.searchsorted(shares.cumsum(0), shares.new_tensor([0.05, 0.95])).tolist()
    seen = counts[shares > 0].tolist()

    figure = new_figure(6, 3.2)
    axes = figure.subplots()
    colours = ["C0" if low <= count <= high else "0.7" for count in seen]
    # The outline keeps a bar visible when it is narrower than a pixel.
    axes.bar(seen, shares[seen].numpy(), color=colours, edgecolor=colours, linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(
        xlabel=f"{'parts that are on' if active else 'dimension'}, of {len(shares) - 1}",
        ylabel="prior probability",
        title=f"{type(prior.prox).__name__}: mean {(shares * counts).sum():.1f}, central 90% from {low} to {high}",
    )
    return figure
