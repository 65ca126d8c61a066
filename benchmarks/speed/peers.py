"""Plain Pyro and NumPyro on the same posteriors, each with its own tuning."""

import os
import time

import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

from benchmarks.speed.problems import Run


def _scored(problem, beta, gradients, seconds, warmup_seconds):
    theta, dimension = problem.prox(beta, problem.lam), problem.prox.dimension(beta, problem.lam)
    return Run(
        gradients, problem.smallest_ess(theta, dimension), seconds, warmup_seconds, dimension.double().mean().item()
    )


def pyro_run(problem, warmup, draws, max_tree_depth=10):
    """One chain of Pyro's NUTS."""
    model, start, calls, marks = problem.model(), problem.start(), [0], []

    def counted(y):
        calls[0] += 1
        model(y)

    pyro.set_rng_seed(0)
    started = time.perf_counter()
    marks.append((started, 0))
    kernel = NUTS(counted, max_tree_depth=max_tree_depth, init_strategy=init_to_value(values={"theta_beta": start}))
    mcmc = MCMC(
        kernel, draws, warmup, hook_fn=lambda *_: marks.append((time.perf_counter(), calls[0])), disable_progbar=True
    )
    mcmc.run(problem.y)
    (warm, calls_warm), (end, calls_end) = marks[warmup], marks[-1]
    beta = mcmc.get_samples(group_by_chain=True)["theta_beta"].cpu()
    return _scored(problem, beta, calls_end - calls_warm, end - warm, warm - started)


def numpyro_run(problem, warmup, draws):
    """NumPyro's NUTS with one chain a core, in parallel, in single precision as ours is."""
    import numpyro

    chains = os.cpu_count()
    numpyro.set_host_device_count(chains)
    import jax
    import jax.numpy as jnp

    y, X = (None if each is None else jnp.asarray(each.cpu().numpy()) for each in (problem.y, problem.X))

    def model():
        beta = numpyro.sample("beta", numpyro.distributions.Normal(jnp.zeros(problem.truth.shape), problem.scale))
        if X is None:
            u, values, vh = jnp.linalg.svd(beta, full_matrices=False)
            mean = (u * jnp.maximum(values - problem.lam, 0)) @ vh
        else:
            mean = X @ (jnp.sign(beta) * jnp.maximum(jnp.abs(beta) - problem.lam, 0))
        numpyro.sample("y", numpyro.distributions.Normal(mean, 1.0), obs=y)

    # NumPyro's own MCMC compiles again for every call, so its kernel is driven directly, which lets the
    # sampling be timed with no compiling in it.
    started, kernel = time.perf_counter(), numpyro.infer.NUTS(model)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z["beta"], state.num_steps)

    start = {"beta": jnp.asarray(problem.start().cpu().numpy())}
    states = [kernel.init(key, warmup, start, (), {}) for key in jax.random.split(jax.random.PRNGKey(0), chains)]
    state = jax.tree.map(lambda *parts: jnp.stack(parts), *states)
    state = jax.pmap(lambda state: jax.lax.scan(step, state, length=warmup)[0])(state)
    sample = jax.pmap(lambda state: jax.lax.scan(step, state, length=draws)[1]).lower(state).compile()
    jax.block_until_ready(state)
    warm = time.perf_counter()
    beta, steps = jax.block_until_ready(sample(state))
    seconds = time.perf_counter() - warm
    return _scored(problem, torch.tensor(np.array(beta)), int(steps.sum()), seconds, warm - started)
