"""A VAE on handwritten digits whose latent code is exactly sparse, so that each image has its own dimension.

    python examples/sparse_vae.py [--device cuda]

The data are scikit-learn's copy of the UCI optical digits (Alpaydin and Kaynak): 8 × 8 pixels, each
the count of inked cells in a 4 × 4 block.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchprox as tp

LATENT, HIDDEN, PIXELS, INK, BATCH, EPOCHS = 32, 96, 64, 16, 128, 150


def digits(device):
    """A fixed split into 1,408 training images and 389 held-out ones."""
    images = torch.tensor(load_digits().data, dtype=torch.float32)
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    return images[order].to(device).tensor_split([11 * BATCH])


def standard_normal(size):
    return dist.Normal(0.0, 1.0).expand([size]).to_event(1)


def sparse_lam():
    """The λ at which the prior has four units on, on average."""
    return tp.choose_lam(tp.L1(), standard_normal(LATENT), active=4)


class LeakyL1(tp.L1):
    """Soft thresholding that lets a share of the gradient reach the units that are off. Its values are exact."""

    leak = 0.0

    def forward(self, beta, lam):
        bypass = self.leak * (beta - beta.detach())
        return super().forward(beta - bypass, lam) + bypass


class VAE(nn.Module):
    """The code is z = soft(β, λ) with β ~ N(0, I). With `lam=0` it is the ordinary Gaussian VAE."""

    def __init__(self, lam, learn_lam=False, latent=LATENT):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(PIXELS, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, 2 * latent))
        self.decoder = nn.Sequential(nn.Linear(latent, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, PIXELS))
        self.prior = tp.ProximalPrior(LeakyL1(), standard_normal(latent), lam)
        self.log_factor = nn.Parameter(torch.zeros(()), requires_grad=learn_lam)

    @property
    def lam(self):
        return self.prior.lam * self.log_factor.exp()

    def encode(self, images):
        loc, log_scale = self.encoder(images / INK - 0.3).chunk(2, -1)
        return dist.Normal(loc, (log_scale - 1).exp()).to_event(1)

    def pixels(self, code):
        return dist.Binomial(INK, logits=self.decoder(code)).to_event(1)

    def model(self, images):
        with pyro.plate("images", len(images)):
            pyro.sample("pixels", self.pixels(self.prior("z", lam=self.lam)), obs=images)

    def guide(self, images):
        with pyro.plate("images", len(images)):
            pyro.sample("z_beta", self.encode(images))

    def forward(self, images):
        """Minus the ELBO, in nats an image."""
        return pyro.infer.Trace_ELBO().differentiable_loss(self.model, self.guide, images) / len(images)


def train(vae, images, epochs, leak=True, loss=None):
    """Adam on the ELBO, or on another `loss` of a batch.

    A unit whose β lies within λ of zero for every image gets no gradient from the decoder. With `leak`
    it gets one during the first third of training, and so can find a use. The rest follows the true gradient.
    """
    steps = epochs * (len(images) // BATCH)
    optimiser = torch.optim.Adam(vae.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps, pct_start=0.1)
    batches = (batch for _ in range(epochs) for batch in torch.randperm(len(images)).split(BATCH))
    with pyro.validation_enabled(False):
        for step, batch in enumerate(batches, 1):
            vae.prior.prox.leak = max(1 - 3 * step / steps, 0.0) if leak else 0.0
            optimiser.zero_grad()
            (loss or vae)(images[batch]).backward()
            optimiser.step()
            schedule.step()


def log_ratio(prior, guide, beta, lam):
    """log prior − log guide of the code. A unit that is off counts with the whole probability of being off."""
    edge = lam.double().reshape(1)
    prior_off, guide_off = (each.cdf(edge) - each.cdf(-edge) for each in (prior, guide))
    return torch.where(beta.abs() < lam, (prior_off / guide_off).log(), prior.log_prob(beta) - guide.log_prob(beta))


@torch.no_grad()
def evaluate(vae, images, particles=1000):
    """The log-likelihood by importance sampling, and how much of the code is used."""
    guide, weights, mean, on = vae.encode(images).base_dist, [], 0, 0
    for beta in guide.sample((particles,)).split(20):
        code = vae.prior.prox(beta, vae.lam)
        ratio = log_ratio(vae.prior.base.base_dist, guide, beta, vae.lam)
        weights.append(vae.pixels(code).log_prob(images) + ratio.sum(-1))
        mean, on = mean + code.sum(0) / particles, on + (code != 0).sum(0) / particles
    return {
        "log-likelihood": (torch.cat(weights).logsumexp(0).mean() - math.log(particles)).item(),
        "non-zero units an image": on.sum(-1).mean().item(),
        "units in use": (mean.var(0) > 0.01).sum().item(),
        "λ": vae.lam.item(),
    }


def report(label, vae, images, particles):
    print(f"{label}:", ", ".join(f"{name} {value:.4g}" for name, value in evaluate(vae, images, particles).items()))


@torch.no_grad()
def draw(vae, images):
    post = tp.variational_posterior(vae.model, vae.guide, images, draws=100)
    dimensions = post.dimension("z")[0].float().mean(0)
    shown = dimensions.argsort()[torch.linspace(0, len(images) - 1, 10).long()]
    codes = post["z"][0, 0, shown]
    rows = {
        "held out": images[shown],
        "decoded": vae.pixels(codes.to(images.device)).mean,
        "new": vae.pixels(vae.prior.sample(len(shown))).mean,
    }
    figure = plt.figure(figsize=(10, 5.6), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[3, 2.4])
    for row, (label, pictures) in zip(top.subplots(len(rows), len(shown)), rows.items(), strict=True):
        for axes, picture in zip(row, pictures.cpu(), strict=True):
            axes.imshow(picture.reshape(8, 8), cmap="gray_r", vmin=0, vmax=INK)
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(label)
    left, right = bottom.subplots(1, 2, width_ratios=[3, 2])
    reach = codes.abs().max()
    left.imshow(codes.masked_fill(codes == 0, math.nan), cmap="coolwarm", vmin=-reach, vmax=reach, aspect="auto")
    left.set(xlabel="unit", ylabel="image above", title="Their codes: white is exactly zero")
    right.hist(dimensions, bins=20)
    right.set(xlabel="posterior mean dimension", ylabel="held-out images", title="Each image has its own dimension")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--epochs", type=int, default=EPOCHS)
    parser.add_argument("--particles", type=int, default=1000, help="importance samples for each held-out image")
    parser.add_argument("--figure", type=Path, default="out/sparse_vae.png")
    args = parser.parse_args()

    training, held_out = digits(args.device)
    for label, lam in {"Gaussian": 0.0, "sparse": sparse_lam()}.items():
        torch.manual_seed(0)
        vae = VAE(lam).to(args.device)
        train(vae, training, args.epochs)
        report(label, vae, held_out, args.particles)
    args.figure.parent.mkdir(parents=True, exist_ok=True)
    draw(vae, held_out).savefig(args.figure, dpi=90)


if __name__ == "__main__":
    main()
