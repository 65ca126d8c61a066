"""A generative model of traffic whose decoder ends in `FeasibleFlow`, trained through the batched ADMM.

    python examples/flow_vae.py [--device cuda]

The data are simulated: each day a few of five routes across a street grid are in use, and every street
is counted with noise. The model never sees a clean flow, yet its samples are exactly zero on unused
streets and exactly conserved at junctions. The same decoder without the last layer gives neither.
"""

import argparse
import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from torch import nn

import torchprox as tp

SIDE, LATENT, HIDDEN, BATCH, NOISE = 4, 5, 64, 64, 0.2
GRAPH = tp.Graph.grid(SIDE, SIDE)
ROUTES = [(0, 1, 2, 3, 7), (4, 5, 6, 10, 11), (12, 8, 9, 5, 1), (15, 14, 13, 12), (2, 6, 10, 14)]


def simulate(days):
    """The true flows, and the noisy counts."""
    matrices = torch.zeros(len(ROUTES), GRAPH.num_nodes, GRAPH.num_nodes)
    for matrix, route in zip(matrices, ROUTES, strict=True):
        for here, there in itertools.pairwise(route):
            matrix[here, there], matrix[there, here] = 1, -1
    volumes = (torch.rand(days, len(ROUTES)) < 0.4) * (1 + torch.rand(days, len(ROUTES)))
    flows = volumes @ tp.FeasibleFlow(GRAPH).from_matrix(matrices)
    return flows, flows + NOISE * torch.randn_like(flows)


class FlowVAE(nn.Module):
    def __init__(self, last_layer):
        super().__init__()
        edges = GRAPH.num_edges
        self.encoder = nn.Sequential(nn.Linear(edges, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, 2 * LATENT))
        self.decoder = nn.Sequential(nn.Linear(LATENT, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, edges), last_layer)

    def model(self, counts):
        with pyro.plate("days", len(counts)):
            code = pyro.sample("code", dist.Normal(counts.new_zeros(LATENT), 1.0).to_event(1))
            pyro.sample("counts", dist.Normal(self.decoder(code), NOISE).to_event(1), obs=counts)

    def guide(self, counts):
        loc, log_scale = self.encoder(counts).chunk(2, -1)
        with pyro.plate("days", len(counts)):
            pyro.sample("code", dist.Normal(loc, (log_scale - 1).exp()).to_event(1))


def train(vae, counts, steps):
    elbo = pyro.infer.Trace_ELBO()
    optimiser = torch.optim.Adam(vae.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=steps, pct_start=0.1)
    for step in range(1, steps + 1):
        # At first every street is off and would get no gradient, so some is let through for a while.
        vae.decoder[-1].leak = max(1 - 3 * step / steps, 0.0)
        optimiser.zero_grad()
        (
            elbo.differentiable_loss(vae.model, vae.guide, counts[torch.randint(len(counts), (BATCH,))]) / BATCH
        ).backward()
        optimiser.step()
        schedule.step()


def describe(flows):
    unused, conserved = flows == 0, tp.FeasibleFlow(GRAPH).external(flows) == 0
    return f"{unused.float().mean():4.0%} of streets unused, {conserved.float().mean():4.0%} of junctions conserved"


def draw(rows):
    figure, grid = plt.subplots(len(rows), 6, figsize=(11, 1.9 * len(rows)), layout="constrained")
    points = torch.tensor([(node % SIDE, -(node // SIDE)) for node in range(GRAPH.num_nodes)])
    for row, (label, flows) in zip(grid, rows.items(), strict=True):
        for axes, flow in zip(row, flows.cpu(), strict=False):
            for ends, value in zip(points[GRAPH.edges], flow.tolist(), strict=True):
                colour, order = ("C0", 2) if value else ("0.9", 1)
                axes.plot(*ends.T, color=colour, zorder=order, lw=0.8 + 2.5 * abs(value), solid_capstyle="round")
            axes.scatter(*points[tp.FeasibleFlow(GRAPH).external(flow) != 0].T, color="C3", s=22, zorder=3)
            axes.set(xticks=[], yticks=[], aspect="equal", frame_on=False)
        row[0].set_ylabel(label)
    figure.suptitle("Grey streets carry exactly nothing; flow enters or leaves only at red junctions")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--figure", type=Path, default="out/flow_vae.png")
    args = parser.parse_args()

    torch.manual_seed(0)
    flows, counts = (each.to(args.device) for each in simulate(2500))
    rows = {"true flows": flows[2000:]}
    print(f"{'true flows':>20}: {describe(flows)}")
    layer = tp.ProxLayer(tp.FeasibleFlow(GRAPH, solver="admm"), lam=1.0)
    for label, last_layer in {"with FeasibleFlow": layer, "without": nn.Identity()}.items():
        vae = FlowVAE(last_layer).to(args.device)
        train(vae, counts[:2000], args.steps)
        with torch.no_grad():
            rows[label] = vae.decoder(torch.randn(500, LATENT, device=args.device))
            error = (vae.decoder(vae.encoder(counts[2000:])[:, :LATENT]) - flows[2000:]).square().mean().sqrt()
        print(f"{label:>20}: {describe(rows[label])}; held-out days are denoised from {NOISE} to {error:.3f}")
    print(f"learned λ: {layer.lam:.2f}")
    args.figure.parent.mkdir(parents=True, exist_ok=True)
    draw(rows).savefig(args.figure, dpi=90)


if __name__ == "__main__":
    main()
