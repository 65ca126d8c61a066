"""The exact weight and density of one piece of four proximal priors, beside simulation."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro.distributions as dist
import torch

import torchprox as tp

DRAWS = 200_000


def cases():
    """Each prior, with a point and a direction of a line that is one of its pieces."""
    student = dist.StudentT(3.0, 0.5, 1.0).expand([2]).to_event(1)
    isotropic = dist.Normal(0.0, 1.5).expand([3]).to_event(1)
    correlated = dist.MultivariateNormal(torch.tensor([1.0, -1.0]), torch.tensor([[3.0, 1.2], [1.2, 1.0]]))
    line = tp.Affine([[1.0, 1.0]], 1.0)
    return {
        "L1: only θ₁ is on": (tp.ProximalPrior(tp.L1(), student, 1.0), [0, 0], [1, 0]),
        "GroupLasso: only θ₁ is on": (tp.ProximalPrior(tp.GroupLasso([0, 1, 1]), isotropic, 1.5), [0, 0, 0], [1, 0, 0]),
        "Affine: θ₁ + θ₂ = 1": (tp.ProximalPrior(line, correlated), [0.5, 0.5], [1, -1]),
        "Distance: on that line": (tp.ProximalPrior(tp.Distance(line), correlated, 1.0), [0.5, 0.5], [1, -1]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default="out/densities.png")
    path = parser.parse_args().figure

    torch.manual_seed(0)
    figure, row = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
    for axes, (label, (prior, point, direction)) in zip(row, cases().items(), strict=True):
        point, direction = torch.tensor(point).float(), torch.tensor(direction).float()
        direction /= direction.norm()
        offsets = prior.sample(DRAWS) - point
        places = offsets @ direction
        on_line = (offsets - places[:, None] * direction).norm(dim=-1) <= 1e-5
        places = places[on_line & (places != 0)]

        induced, grid = tp.InducedPrior(prior), torch.linspace(-5, 5, 400)
        weight = induced.log_weight(point + direction).exp()
        print(f"{label}: weight {weight:.4f}, simulated {len(places) / DRAWS:.4f}")
        heights, edges = places.histogram(60, range=(-5, 5))
        axes.stairs(heights / len(places) / edges.diff(), edges, fill=True, color="0.8", label="simulated")
        axes.plot(grid, induced.log_density(point + grid[:, None] * direction).exp(), label="exact")
        axes.set(title=f"{label}\nweight {weight:.3f}", xlabel="length along the piece")
    row[0].set_ylabel("density")
    row[-1].legend(loc="upper left")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)

    jacobian = tp.log_jacobian(tp.GroupLasso(), torch.tensor([[3.0, 4.0], [0.1, 0.2]]), 1.0).exp()
    print(f"GroupLasso with one row of length 5 on, at λ = 1: J₂ = {jacobian:.2f}")


if __name__ == "__main__":
    main()
