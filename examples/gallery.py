"""Draws from each kind of proximal prior, all from a standard Gaussian base."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro.distributions as dist
import torch

import torchprox as tp

STREETS = tp.Graph.grid(7, 7)


def stems(axes, prior):
    axes.stem(prior.sample(), markerfmt=".", basefmt="none")


def curves(axes, prior):
    axes.plot(prior.sample(3).T)


def steps(axes, prior):
    axes.plot(prior.sample(3).T, drawstyle="steps-mid")


def matrix(axes, prior):
    theta = prior.sample()
    reach = theta.abs().max()
    axes.imshow(theta.masked_fill(theta == 0, torch.nan), cmap="coolwarm", vmin=-reach, vmax=reach, aspect="auto")


def image(axes, prior):
    axes.imshow(prior.sample().reshape(24, 24), aspect="auto")


def cloud(axes, prior):
    """Many draws in the plane, in red where they have lost a dimension."""
    beta = prior.base.sample((500,))
    colours = ["C0" if dimension == 2 else "C3" for dimension in prior.prox.dimension(beta, prior.lam)]
    axes.scatter(*prior.prox(beta, prior.lam).T, s=5, c=colours)
    axes.set_aspect("equal", "datalim")


def triangle(axes, prior):
    theta = prior.sample(500)
    corners = torch.tensor([[0, 0], [1, 0], [0.5, 0.87]])
    axes.scatter(*(theta @ corners).T, s=5, c=["C0" if inside else "C3" for inside in theta.all(-1)])


def clusters(axes, prior):
    beta = prior.base.sample()
    theta = prior.prox(beta, prior.lam)
    axes.plot(*torch.stack([beta, theta]).permute(2, 0, 1), color="0.8", marker=".", lw=0.7, zorder=1)
    axes.scatter(*theta.T, s=14, zorder=2)


def network(axes, prior):
    theta = prior.sample()
    points = torch.cartesian_prod(torch.arange(7), torch.arange(7))
    for ends, share in zip(points[STREETS.edges], (theta / theta.abs().max()).tolist(), strict=True):
        axes.plot(*ends.T, color="C0" if share else "0.9", lw=0.8 + 3 * abs(share), zorder=2 if share else 1)
    axes.scatter(*points[prior.prox.external(theta) != 0].T, color="C3", s=14, zorder=3)


def panels():
    """The caption, how to draw it, the operator, the shape of β, and λ."""
    everyone = tp.Graph(torch.combinations(torch.arange(20)))
    return [
        ("sparse", stems, tp.L1(), [40], 1.2),
        ("sparse in rows", matrix, tp.GroupLasso(), [12, 10], 3.2),
        ("low rank", matrix, tp.NuclearNorm(), [12, 12], 5.0),
        ("tied sizes", stems, tp.SortedL1(torch.linspace(2, 0, 40)), [40], 0.9),
        ("piecewise constant", steps, tp.FusedLasso(), [100], 3.0),
        ("piecewise linear", curves, tp.TrendFilter(1), [100], 15.0),
        ("increasing", steps, tp.Monotone(), [40], None),
        ("flat regions", image, tp.GraphFusedLasso(tp.Graph.grid(24, 24)), [576], 0.85),
        ("few, conserved flows", network, tp.FeasibleFlow(STREETS, 0.7), [STREETS.num_edges], 0.65),
        ("clusters", clusters, tp.ConvexClustering(everyone), [20, 2], 0.085),
        ("weights, some zero", triangle, tp.Simplex(3.0), [3], None),
        ("inequalities", cloud, tp.Polyhedron([[1, 1], [-1, 1], [0, -1], [-1, -0.3]], [1.5, 1.5, 1, 1.2]), [2], None),
        ("a ball and its surface", cloud, tp.L2Ball(1.3), [2], None),
        ("an equality", cloud, tp.Affine([[1.0, -2.0]], 0.0), [2], None),
        ("a hypothesis, or not", cloud, tp.Distance(tp.Affine([[1.0, -2.0]], 0.0)), [2], 0.7),
        ("sparse and bounded", stems, tp.L1() + tp.Box(-0.5, 0.5), [40], 0.7),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default="out/gallery.png")
    path = parser.parse_args().figure

    torch.manual_seed(0)
    figure, grid = plt.subplots(4, 4, figsize=(11, 10), layout="constrained")
    for axes, (caption, draw, prox, shape, lam) in zip(grid.flat, panels(), strict=True):
        draw(axes, tp.ProximalPrior(prox, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)), lam))
        name = "L1() + Box" if isinstance(prox, tp.Sum) else type(prox).__name__
        axes.set(title=f"{name}\n{caption}", xticks=[], yticks=[])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=85)


if __name__ == "__main__":
    main()
