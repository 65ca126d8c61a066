"""Two Bayes factors from set-expansion priors: an equality (the paper's section 5.1) and an order."""

import argparse
import math

import pyro
import pyro.distributions as dist
import torch

import torchprox as tp


def evidence(convex_set, means, standard_error, draws):
    prox, base = tp.Distance(convex_set), dist.Normal(0.0, 3.0).expand(means.shape).to_event(1)
    prior = tp.ProximalPrior(prox, base, tp.choose_lam(prox, base, null=0.5))

    def model(means):
        pyro.sample("means", dist.Normal(prior("theta"), standard_error).to_event(1), obs=means)

    post = tp.fit(model, means, sampler="batched", chains=32, warmup=draws, draws=draws, seed=0)
    return tp.bayes_factor(post, "theta")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    draws = parser.parse_args().draws
    plane = tp.Affine([[1, 1, 1]], 1)
    print("The means add up to one:", evidence(plane, torch.tensor([-0.5, 0.3, 1.2]), 3 / math.sqrt(20), draws))
    print("The response rises with dose:", evidence(tp.Monotone(), torch.tensor([0.1, 1.6, 0.4, 2.0]), 0.4, draws))
