"""The VAE with an exactly sparse code against Gaussian VAEs, on held-out digits and over seeds."""

import statistics

import torch

from benchmarks.common import installed


def run(options):
    if not installed("sklearn"):
        return []
    from examples import sparse_vae as example

    seeds, epochs, particles = (2, 3, 20) if options.quick else (5, example.EPOCHS, 1000)
    training, held_out = example.digits(options.device)
    lam = example.sparse_lam()
    variants = {
        "Gaussian, 32 units": ({"lam": 0.0}, False),
        "Gaussian, 8 units": ({"lam": 0.0, "latent": 8}, False),
        "sparse, 32 units": ({"lam": lam}, True),
        "sparse, 32 units, no leak": ({"lam": lam}, False),
        "sparse, 32 units, λ learned": ({"lam": lam, "learn_lam": True}, True),
    }
    rows = []
    for label, (arguments, leak) in variants.items():
        scores = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            vae = example.VAE(**arguments).to(options.device)
            example.train(vae, training, epochs, leak)
            scores.append(example.evaluate(vae, held_out, particles))
            if seed == 0 and label == "sparse, 32 units":
                example.draw(vae, held_out).savefig(options.figures / "sparse_vae.png", dpi=90)
        rows.append({"VAE": label} | {name: _mean_and_sd(name, [each[name] for each in scores]) for name in scores[0]})
    return rows


def _mean_and_sd(name, values):
    digits, sd = 2 if name == "λ" else 1, statistics.stdev(values)
    return f"{statistics.mean(values):.{digits}f}" + (f" ± {sd:.{digits}f}" if sd > 1e-3 else "")
