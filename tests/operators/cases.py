"""The harness's table. A new operator is one more row."""

import dataclasses
import functools
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import torch

import torchprox as tp


@dataclasses.dataclass
class Case:
    """One operator, and the same penalty written independently for CVXPY.

    `build` and `reference` get `args` as keywords: tensors for the first and arrays for the second.
    `reference` returns an expression, a list of constraints, or both. When β is multiplied by s, θ is
    too provided that λ and each argument are multiplied by s to the power in `powers` (λ: 1, others: 0);
    a power of None for λ says that the penalty has no such law.
    """

    name: str
    build: Callable
    reference: Callable
    args: dict = dataclasses.field(default_factory=dict)
    shape: tuple = (6,)
    powers: dict = dataclasses.field(default_factory=dict)
    bounded_below: bool = True
    solver: str | None = None

    def tensors(self, device="cpu", dtype=torch.float64, scale=1.0):
        return {
            name: torch.tensor(np.asarray(value, float) * scale ** self.powers.get(name, 0), dtype=dtype).to(device)
            for name, value in self.args.items()
        }

    def operator(self, device="cpu", dtype=torch.float64, scale=1.0):
        return self.build(**self.tensors(device, dtype, scale)).to(device)

    def problem(self, z):
        """The reference's penalty and constraints at the CVXPY variable z."""
        stated = self.reference(z, **{name: np.asarray(value, float) for name, value in self.args.items()})
        if isinstance(stated, tuple):
            return stated
        return (cp.Constant(0.0), stated) if isinstance(stated, list) else (stated, [])


def sorted_l1(z, weights):
    steps = weights - np.append(weights[1:], 0)
    return sum(step * cp.sum_largest(cp.abs(z), k + 1) for k, step in enumerate(steps))


def row_norms(z):
    return cp.sum(cp.norm(z, 2, axis=1))


def psd(z):
    return [z == z.T, z >> 0]


def distance(z, constraints):
    x = cp.Variable(z.shape)
    return cp.norm(z - x), constraints(x)


def huber_like(z, ratio):
    return cp.sum_squares(cp.pos(cp.abs(z) - ratio)) / (2 * (1 - ratio))


_rng = np.random.default_rng(0)
WEIGHTS = [2.0, 1.5, 1.1, 0.7, 0.3, 0.1]
MATRIX, POINT = _rng.normal(size=(2, 6)), _rng.normal(size=6)
MIXING = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [0.0, 0.0]])
GROUPS = ["b", "a", "b", "c", "a", "b"]
MEMBERS = [[1, 4], [0, 2, 5], [3]]


def redundant_affine(A, b):
    """Four equations of rank two, whatever the entries, so that finite differences keep the rank."""
    mixing = torch.tensor(MIXING).to(A)
    return tp.Affine(mixing @ A, b @ mixing.T)


# A triangle, a repeated edge, a branch, a second component and an isolated node.
EDGES = np.array([[0, 1], [1, 2], [0, 2], [2, 3], [3, 2], [1, 4], [5, 6]])
INCIDENCE = (np.eye(8)[EDGES[:, 0]] - np.eye(8)[EDGES[:, 1]]).T
EDGE_WEIGHTS = [1.0, 0.5, 0.8, 0.3, 0.4, 1.2, 0.7]
TALL, FACES = _rng.normal(size=(5, 4)) / 2, _rng.normal(size=(7, 4))
ITERATIVE = ("admm", "cvxpylayers")
ALL = ("exact", *ITERATIVE)


def on_graph(operator):
    return lambda weights, solver, **rest: operator(tp.Graph(EDGES, 8, weights), solver=solver, **rest)


def convex_prox(center, bound):
    c, b = cp.Parameter(4), cp.Parameter(nonneg=True)
    return tp.ConvexProx(
        lambda z: cp.norm1(z) + cp.norm(z - c), 4, lambda z: [z <= b], parameters={c: center, b: bound}
    )


def solved_by(solvers, name, build, *rest, **options):
    """One case for each solver; `build` gets it as a keyword."""
    return [Case(f"{name}-{s}", functools.partial(build, solver=s), *rest, solver=s, **options) for s in solvers]


# fmt: off
CASES = [
    Case("L1", tp.L1, cp.norm1),
    Case("L1-weighted", tp.L1, lambda z, weights: weights @ cp.abs(z), {"weights": WEIGHTS}),
    Case("SquaredL2", tp.SquaredL2, lambda z: cp.sum_squares(z) / 2, powers={"lam": 0}),
    Case("ElasticNet", tp.ElasticNet, lambda z, ratio: ratio * cp.norm1(z) + (1 - ratio) * cp.sum_squares(z) / 2,
         {"ratio": 0.6}, powers={"lam": None}),
    Case("LInf", tp.LInf, cp.norm_inf),
    Case("SortedL1", tp.SortedL1, sorted_l1, {"weights": WEIGHTS}),
    Case("GroupLasso", tp.GroupLasso, row_norms, shape=(4, 2)),
    Case("GroupLasso-nonnegative", lambda: tp.GroupLasso(nonnegative=True), lambda z: (row_norms(z), [z >= 0]),
         shape=(3, 3)),
    Case("GroupLasso-labels", lambda: tp.GroupLasso(GROUPS), lambda z: sum(cp.norm(z[m]) for m in MEMBERS)),
    Case("NuclearNorm-tall", tp.NuclearNorm, cp.normNuc, shape=(4, 3)),
    Case("NuclearNorm-wide", tp.NuclearNorm, cp.normNuc, shape=(2, 4)),
    Case("NuclearNorm-psd", lambda: tp.NuclearNorm(psd=True), lambda z: (cp.trace(z), psd(z)), shape=(3, 3)),
    Case("FusedLasso", tp.FusedLasso, cp.tv),
    Case("FusedLasso-sparse", tp.FusedLasso, lambda z, sparsity: cp.tv(z) + sparsity * cp.norm1(z),
         {"sparsity": 0.4}),
    Case("Affine", tp.Affine, lambda z, A, b: [A @ z == b], {"A": MATRIX, "b": [1.0, -0.5]}, powers={"b": 1}),
    Case("Affine-redundant", redundant_affine, lambda z, A, b: [A @ z == b], {"A": MATRIX, "b": [1.0, -0.5]},
         powers={"b": 1}),
    Case("Halfspace", tp.Halfspace, lambda z, a, b: [a @ z <= b], {"a": POINT, "b": 0.3}, powers={"b": 1}),
    Case("Box", tp.Box, lambda z, low, high: [z >= low, z <= high], {"low": -0.5, "high": WEIGHTS},
         powers={"low": 1, "high": 1}),
    Case("Simplex", tp.Simplex, lambda z, total: [z >= 0, cp.sum(z) == total], {"total": 2.0}, powers={"total": 1}),
    Case("L1Ball", tp.L1Ball, lambda z, radius: [cp.norm1(z) <= radius], {"radius": 5.0}, powers={"radius": 1}),
    Case("L2Ball", tp.L2Ball, lambda z, radius: [cp.norm(z) <= radius], {"radius": 3.0}, powers={"radius": 1}),
    Case("SecondOrderCone", tp.SecondOrderCone, lambda z: [cp.norm(z[:-1]) <= z[-1]], shape=(3,)),
    Case("PSDCone", tp.PSDCone, psd, shape=(3, 3)),
    Case("Monotone", tp.Monotone, lambda z: [cp.diff(z) >= 0]),
    Case("Distance-affine", lambda A, b: tp.Distance(tp.Affine(A, b)),
         lambda z, A, b: distance(z, lambda x: [A @ x == b]), {"A": MATRIX, "b": [1.0, -0.5]}, powers={"b": 1}),
    Case("Distance-monotone", lambda: tp.Distance(tp.Monotone()),
         lambda z: distance(z, lambda x: [cp.diff(x) >= 0]), shape=(4,)),
    Case("Shifted", lambda center: tp.Shifted(tp.L1(), center), lambda z, center: cp.norm1(z - center),
         {"center": POINT}, powers={"center": 1}),
    Case("Scaled", lambda scale: scale * tp.FusedLasso(), lambda z, scale: scale * cp.tv(z), {"scale": 0.5}),
    Case("Conjugate-norm", lambda weights: tp.Conjugate(tp.L1(weights)), lambda z, weights: [cp.abs(z) <= weights],
         {"weights": WEIGHTS}, powers={"weights": 1}),
    Case("Conjugate-nuclear", lambda scale: tp.Conjugate(scale * tp.NuclearNorm()),
         lambda z, scale: [cp.sigma_max(z) <= scale], {"scale": 2.0}, shape=(3, 2), powers={"scale": 1}),
    Case("Conjugate-simplex", lambda total: tp.Conjugate(tp.Simplex(total)), lambda z, total: total * cp.max(z),
         {"total": 2.0}, bounded_below=False),
    Case("Conjugate-box", lambda low, high: tp.Conjugate(tp.Box(low, high)),
         lambda z, low, high: cp.sum(cp.maximum(low * z, high * z)), {"low": -0.5, "high": 1.0}),
    Case("Conjugate-elastic", lambda ratio: tp.Conjugate(tp.ElasticNet(ratio)), huber_like, {"ratio": 0.6},
         powers={"lam": None}),
    *solved_by(ITERATIVE, "FusedLasso", tp.FusedLasso, lambda z, sparsity: cp.tv(z) + sparsity * cp.norm1(z),
               {"sparsity": 0.4}),
    *solved_by(ITERATIVE, "GeneralizedLasso", tp.GeneralizedLasso, lambda z, D: cp.norm1(D @ z), {"D": TALL[:3]},
               shape=(4,)),
    *solved_by(ALL, "TrendFilter", lambda solver: tp.TrendFilter(1, solver=solver), lambda z: cp.norm1(cp.diff(z, 2))),
    *solved_by(ALL, "GraphFusedLasso", on_graph(tp.GraphFusedLasso),
               lambda z, weights: weights @ cp.abs(INCIDENCE.T @ z), {"weights": EDGE_WEIGHTS}, shape=(8,)),
    *solved_by(ITERATIVE, "ConvexClustering", on_graph(tp.ConvexClustering),
               lambda z, weights: weights @ cp.norm(INCIDENCE.T @ z, 2, axis=1), {"weights": EDGE_WEIGHTS},
               shape=(8, 2)),
    *solved_by(ALL, "FeasibleFlow", on_graph(tp.FeasibleFlow),
               lambda z, weights, node_weight: weights @ cp.abs(z) + node_weight * cp.norm1(INCIDENCE @ z),
               {"weights": EDGE_WEIGHTS, "node_weight": 0.6}, shape=(7,)),
    *solved_by(ITERATIVE, "Polyhedron", tp.Polyhedron, lambda z, G, h, A, b: [G @ z <= h, A @ z == b],
               {"G": FACES, "h": EDGE_WEIGHTS, "A": TALL[:1], "b": [0.1]}, shape=(4,), powers={"h": 1, "b": 1}),
    *solved_by(ITERATIVE, "Sum-sparse-in-a-set",
               lambda high, A, b, solver: tp.Sum(tp.L1(), tp.Box(0, high), tp.Affine(A, b), solver=solver),
               lambda z, high, A, b: (cp.norm1(z), [z >= 0, z <= high, A @ z == b]),
               {"high": 1.0, "A": MATRIX[:1], "b": [0.3]}, powers={"high": 1, "b": 1}),
    *solved_by(ITERATIVE, "Sum-sparse-low-rank",
               lambda scale, solver: tp.Sum(tp.NuclearNorm(), scale * tp.L1(), solver=solver),
               lambda z, scale: cp.normNuc(z) + scale * cp.sum(cp.abs(z)), {"scale": 0.3}, shape=(3, 2)),
    *solved_by(ALL, "Sum-fused-in-a-box",
               lambda scale, high, solver: tp.Sum(tp.Box(0, high), scale * tp.L1(), tp.FusedLasso(), solver=solver),
               lambda z, scale, high: (cp.tv(z) + scale * cp.norm1(z), [z >= 0, z <= high]),
               {"scale": 0.3, "high": 1.0}, powers={"high": 1}),
    Case("Sum-sparse-group", lambda scale: tp.GroupLasso() + scale * tp.L1(),
         lambda z, scale: row_norms(z) + scale * cp.sum(cp.abs(z)), {"scale": 0.3}, shape=(3, 2)),
    Case("Sum-ridge-ball", lambda scale, radius: tp.L2Ball(radius) + scale * tp.SquaredL2() + tp.L1(),
         lambda z, scale, radius: (cp.norm1(z) + scale * cp.sum_squares(z) / 2, [cp.norm(z) <= radius]),
         {"scale": 0.3, "radius": 1.0}, powers={"scale": -1, "radius": 1}),
    Case("ConvexProx", convex_prox, lambda z, center, bound: (cp.norm1(z) + cp.norm(z - center), [z <= bound]),
         {"center": POINT[:4], "bound": 1.0}, shape=(4,), powers={"center": 1, "bound": 1}, solver="cvxpylayers"),
]
# fmt: on
