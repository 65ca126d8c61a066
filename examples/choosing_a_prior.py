"""What a prior says about the dimension, λ from a belief, and Figure 2 of Xu, Zhou, Hu and Duan."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro.distributions as dist
import torch

import torchprox as tp


def normal(size, scale=1.0):
    return dist.Normal(0.0, scale).expand([size]).to_event(1)


def deformation_figure():
    """Soft thresholding of a standard Gaussian: λ at each deformation, and the prior on λ that makes ω uniform."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    lam = torch.linspace(0.01, 3.2, 300)
    for size in (1, 10, 1000):
        prior = tp.DeformationPrior(tp.L1(), normal(size))
        left.plot(prior.deformation(lam), lam, label=f"p = {size}")
        right.plot(lam, prior.log_prob(lam).exp())
    exact = 2 * torch.special.ndtr(-lam) / (2 / torch.pi) ** 0.5
    right.plot(lam, exact, "k:", label="exact, p = 1")
    left.set(xlabel="deformation ω", ylabel="λ")
    right.set(xlabel="λ", ylabel="prior density")
    left.legend()
    right.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="out", help="the folder for the figures")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)

    base = normal(500, scale=3.0)
    priors = {
        "the default": tp.ProximalPrior(tp.L1(), base),
        "about 5": tp.ProximalPrior(tp.L1(), base, tp.choose_lam(tp.L1(), base, active=5)),
        "2 to 15": tp.ProximalPrior(tp.L1(), base, tp.choose_lam(tp.L1(), base, active=(2, 15))),
    }
    for label, prior in priors.items():
        shares = prior.dimension_distribution()
        mean, few = (shares * torch.arange(501)).sum(), shares[:11].sum()
        print(f"{label:>11}: {mean:5.1f} of 500 are non-zero on average, and at most 10 with probability {few:.2f}")
    tp.plots.prior_dimension(priors["2 to 15"]).savefig(out / "prior_dimension.png", dpi=90)

    plane = tp.Distance(tp.Affine([[1.0, 1.0, 1.0]], 1.0))
    print(f"θ₁ + θ₂ + θ₃ = 1 has probability one half at λ = {tp.choose_lam(plane, normal(3, 3.0), null=0.5):.2f}")
    deformation_figure().savefig(out / "deformation.png", dpi=90)


if __name__ == "__main__":
    main()
