"""The price of a call: `L1` against torch's own soft threshold, and closed forms against pyproximal and fastprox.

Against the two libraries only the forward pass is timed. pyproximal has no batches, so it loops. Both are called on
NumPy arrays, and fastprox also on tensors. The floor is a module that only allocates its result.
"""

import functools
import importlib

import numpy as np
import torch

import torchprox as tp
from benchmarks.common import compare, installed, measure, seconds

ROUNDS, BUDGET = 5, 0.04


def in_turn(calls):
    """Each call's median time over rounds in which they take turns, so that a slow moment falls on all alike."""
    rounds = [[seconds(call, BUDGET, at_least=1) for call in calls] for _ in range(ROUNDS)]
    return np.median(rounds, 0).tolist()


def against_softshrink(options):
    def there_and_back(function, beta):
        return lambda: torch.autograd.grad(function(beta, 0.5).sum(), beta)

    for shape, target in (((1_000,), "0.5×"), ((256, 1_000), "0.67×")):
        beta = torch.randn(shape, device=options.device, requires_grad=True)
        ours, theirs = in_turn([there_and_back(each, beta) for each in (tp.L1(), torch.nn.functional.softshrink)])
        task = f"L1, {' × '.join(f'{size:,}' for size in shape)}, forward and backward"
        yield compare(task, ours, "softshrink", theirs, target=target)


def operators(size, side):
    """Ours, the shape of a problem, and how pyproximal and fastprox build the same, where they can."""
    weights, labels, close = np.linspace(2, 0, size), np.arange(size) // 5, {"maxiter": 200, "xtol": 1e-10}
    return [
        (tp.L1(), (size,), lambda p: p.L1(), lambda f: f.Soft()),
        (tp.ElasticNet(0.5), (size,), None, lambda f: f.ElasticNet(0.5, 0.5)),
        (tp.GroupLasso(labels), (size,), None, lambda f: f.GroupL2(groups=labels)),
        (tp.LInf(), (size,), None, lambda f: f.LInf()),
        (tp.SortedL1(weights), (size,), None, lambda f: f.SortedL1(weights)),
        (tp.Box(-1, 1), (size,), lambda p: p.Box(-1, 1), lambda f: f.Box(-1, 1)),
        (tp.Halfspace(weights, -50), (size,), None, lambda f: f.HalfSpace(weights, -50)),
        (tp.Simplex(), (size,), lambda p: p.Simplex(size, 1.0, **close), lambda f: f.Simplex()),
        (tp.L1Ball(5), (size,), lambda p: p.L1Ball(size, 5.0, **close), lambda f: f.L1Ball(5)),
        (tp.L2Ball(5), (size,), lambda p: p.EuclideanBall(np.zeros(size), 5), lambda f: f.L2Ball(5)),
        (tp.Monotone(), (size,), None, lambda f: f.Isotonic()),
        (tp.NuclearNorm(), (side, side), lambda p: p.Nuclear((side, side)), lambda f: f.NuclearNorm()),
    ]


def peer_calls(libraries, builders, rows):
    (pyproximal, fastprox), (for_pyproximal, for_fastprox) = libraries, builders
    if pyproximal and for_pyproximal:
        looped, flat = for_pyproximal(pyproximal), rows.reshape(len(rows), -1)
        yield "pyproximal", lambda: [looped.prox(row, 1.0) for row in flat]
    if fastprox and for_fastprox:
        batched = for_fastprox(fastprox)
        yield "fastprox", lambda: batched.prox(rows, 1.0, threads=torch.get_num_threads())
        on_tensors, tensor = importlib.import_module("fastprox.torch").prox, torch.from_numpy(rows)
        yield "fastprox.torch", lambda: on_tensors(batched, tensor, 1.0, threads=torch.get_num_threads())


def against_libraries(options):
    libraries = [importlib.import_module(name) if installed(name) else None for name in ("pyproximal", "fastprox")]
    for op, shape, *builders in operators(*((100, 10) if options.quick else (1_000, 30))):
        for batch in (1, 256):
            beta = torch.randn(batch, *shape, dtype=torch.float64, device=options.device)
            calls = dict(peer_calls(libraries, builders, beta.cpu().numpy()))
            for call in calls.values():
                np.testing.assert_allclose(op(beta, 1.0).cpu(), np.reshape(call(), beta.shape), atol=1e-7)
            if calls:
                task = f"{type(op).__name__}, {' × '.join(f'{size:,}' for size in shape)}, batch {batch}, forward"
                ours, *theirs = in_turn([functools.partial(op, beta, 1.0), *calls.values()])
                times = dict(zip(calls, theirs, strict=True))
                best, *others = sorted(times, key=times.get)
                note = ", ".join(f"{float(f'{times[name] / ours:.2g}'):g}× {name}" for name in others)
                yield compare(task, ours, best, times[best], target="1×", note=note)


class Empty(torch.nn.Module):
    def forward(self, beta, lam):
        return torch.empty_like(beta)


def floor(options):
    beta = torch.randn(1, 1_000, dtype=torch.float64, device=options.device)
    (time,) = in_turn([functools.partial(Empty(), beta, 1.0)])
    return measure("a module that only allocates its result", time, "s")


def run(options):
    torch.manual_seed(0)
    return [*against_softshrink(options), floor(options), *against_libraries(options)]
