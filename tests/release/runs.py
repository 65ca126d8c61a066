"""Calls of `fit` as a user of the first release wrote them. The stored files depend on these: add, but never edit.

Most leave the sampler, the chains, the thinning and the priors to their defaults, so a checkpoint has to go on
under the same call whatever those defaults become.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import torchprox as tp
from torchprox import models, plots

_noise = np.random.RandomState(0).standard_normal  # NumPy promises never to change this stream
X = pd.DataFrame(_noise((14, 3)).round(2), columns=["dose", "NA", "σ"], index=list("abcdefghijklmn"))
Y = (1 + 2 * X["dose"] + _noise(14)).round(2)
SERIES = pd.Series((np.repeat([0, 3], 6) + _noise(12) / 2).round(2), range(2001, 2013), name="level")
DATED = SERIES.set_axis(pd.date_range("2020-01-01", periods=12, tz="UTC")).mask(np.arange(12) == 3)
SKIPPING = SERIES.drop([2003, 2004, 2009])
OFF_GRID = SERIES.set_axis(np.pi * np.arange(12) ** 0.5)
PANEL = pd.DataFrame((np.outer(_noise(8), [2, -1, 1.5, 1, 2]) + _noise((8, 5)) / 2).round(2), columns=list("vwxyz"))
GAPPY = PANEL.mask(np.eye(8, 5, dtype=bool))
RESPONSES = pd.DataFrame(
    (np.outer(X["dose"], [1, 1, 0]) + _noise((14, 3)) * [0.3, 0.3, 2]).round(2), X.index, ["p", "q", "r"]
)
EDGES = np.array([[0, 1], [1, 2], [0, 2], [2, 3], [1, 3]])
_flows = (np.outer([1, 3, 5, 4, 2], [6, 6, 4, 10, 0]) + _noise((5, 5))).round(1)
FLOWS = tp.FlowData(range(5), list("ABCD"), EDGES, _flows)
METERED = dataclasses.replace(
    FLOWS,
    values=np.where(np.eye(5), np.nan, _flows),
    external=np.outer([1, 3, 5, 4, 2], [10, np.nan, 0, -10]),
)


def normal(*shape, scale=1.0):
    return dist.Normal(0.0, scale).expand(shape).to_event(len(shape))


def own_model(x, y):
    theta = tp.ProximalPrior(tp.L1(), normal(3, scale=2.0), dist.Exponential(1.0))("theta")
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ theta, noise), obs=y)


def set_model(y):
    theta = tp.ProximalPrior(tp.Distance(tp.Affine(torch.ones(1, 3), 1.0)), normal(3), 0.7)("theta")
    pyro.sample("y", dist.Normal(theta, 0.5).to_event(1), obs=y)


def masked_model(x, y):
    theta = tp.ProximalPrior(tp.L1(), normal(3, scale=2.0), dist.Exponential(1.0))("theta")
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ theta, 1.0), obs=y, obs_mask=torch.arange(len(y)) % 4 > 0)


def _bands(post, *x, noise=True):
    found = {"predict": post.predict(*x), "interval": post.interval(*x, 0.8)}
    return found | ({"new observation": post.interval(*x, noise=True)} if noise else {})


def _regression(post):
    return _bands(post, X[:3], noise=post.attrs["family"] == "gaussian")


def _series(post):
    return _bands(post) | {"changes": post.changes(), "segments": post.segments()}


def _matrix(post):
    return _bands(post) | {"ranks": post.ranks()}


def _factors(post):
    found = {"covariance": post.covariance(), "interval": post.interval(0.8), "ranks": post.ranks()}
    return found | {"predict": post.predict(GAPPY[:2])}


def _envelope(post):
    return _bands(post, X[:3]) | {"dimensions": post.dimensions()}


def _network(post):
    found = {name: getattr(post, name) for name in ("factor_count", "modal_count", "rhat", "max_rhat")}
    found |= {"fitted": post.fitted(level=0.8), "predictive": post.fitted(predictive=True)}
    return found | {"error": post.error(FLOWS), "summaries": post.factor_summaries()}


@dataclasses.dataclass
class Run:
    """One call, and what is asked of its result.

    Attributes:
        model: Makes the model. It is given to `tp.fit` if it has no `fit`, or if `plain` is set.
        stops: For each unfinished checkpoint, the iteration at which the first chain was interrupted.
        means: For a run at the default lengths, of which only unfinished checkpoints are stored: the sites whose
            means show that it goes on in the same posterior.
    """

    model: Callable
    data: tuple
    options: dict
    stops: dict
    ask: Callable = lambda post: {}
    plot: Callable | None = None
    plain: bool = False
    means: tuple = ()

    def fit(self, model=None, **more):
        model, options = model or self.model(), self.options | {"progress": False} | more
        if self.plain or not hasattr(model, "fit"):
            return tp.fit(model, *self.data, **options)
        return model.fit(*self.data, **options)


def _gibbs(model, data, ask, plot=None, plain=False, block=50, **options):
    """The release's Gibbs samplers could be stopped only between blocks."""
    return Run(model, data, {"warmup": block - 8, "draws": 10, **options}, {"unfinished": block}, ask, plot, plain)


def _short(model, data, *rest, warming=False, plain=False, **options):
    stops = {"unfinished": 15} | ({"warming": 7} if warming else {})
    return Run(model, data, {"warmup": 12, "draws": 6, **options}, stops, *rest, plain=plain)


def _at_defaults(model, data, *means, **stops):
    return Run(model, data, {}, {"unfinished": 550} | stops, means=means)


def _given_prior(prox):
    prior = tp.ProximalPrior(prox, normal(3, scale=2.0), dist.LogNormal(0.0, 0.5))
    return models.SparseRegression(prior, dist.HalfNormal(2.0))


def _flow_factors(prior="proximal"):
    return lambda: models.FlowFactors(2, prior=prior)


_OWN = (torch.tensor(X.to_numpy(), dtype=torch.float32), torch.tensor(Y.to_numpy(), dtype=torch.float32))
_DOUBLE = (torch.tensor(X.to_numpy()), torch.tensor(Y.to_numpy()))
_BATCHED = {"sampler": "batched", "chains": 4, "max_tree_depth": 3}
_NUTS = {"sampler": "nuts", "max_tree_depth": 3}

# fmt: off
RUNS = {
    "nuts": _short(lambda: own_model, _OWN, warming=True),
    "nuts-options": _short(lambda: own_model, _OWN, **_NUTS, target_accept=0.9, thin=2, keep=["theta"], compile=False),
    "nuts-bayes-factor": _short(lambda: set_model, (torch.tensor([0.9, 0.5, 0.4]),),
                                lambda post: {"bayes_factor": tp.bayes_factor(post, "theta")}, **_NUTS),
    "batched": _short(lambda: own_model, _OWN, warming=True, sampler="batched", chains=8),
    "obs-mask": _short(lambda: masked_model, _OWN, max_tree_depth=3),
    "regression": _gibbs(models.SparseRegression, (X, Y), _regression, plots.sparse_regression, block=500),
    "regression-logistic": _gibbs(lambda: models.SparseRegression(family="logistic"), (X, 1.0 * (Y > 1)), _regression),
    "regression-bare": _gibbs(lambda: models.SparseRegression(None, 1.0, False), (X.to_numpy(), Y.to_numpy()),
                              _regression, block=500),
    "regression-given-l1": _gibbs(lambda: _given_prior(tp.L1()), (X, Y), _regression, block=500),
    "regression-given-groups": _short(lambda: _given_prior(tp.GroupLasso([0, 1, 1])), (X, Y), _regression),
    "regression-nuts": _short(models.SparseRegression, (X, Y), _regression, **_NUTS),
    "regression-plain-gibbs": _gibbs(models.SparseRegression, _DOUBLE, lambda post: {}, plain=True, block=500,
                                     sampler="gibbs"),
    "change-points": _gibbs(models.ChangePoints, (SERIES,), _series, plots.change_points),
    "change-points-linear": _gibbs(lambda: models.ChangePoints(1, noise=0.5), (DATED,), _series),
    "change-points-skipping": _gibbs(models.ChangePoints, (SKIPPING[::-1],), _series),
    "change-points-off-grid": _gibbs(lambda: models.ChangePoints(1), (OFF_GRID,), _series),
    "change-points-batched": _short(lambda: models.ChangePoints(0), (SERIES.to_numpy(),), _series, **_BATCHED),
    "low-rank": _gibbs(models.LowRankMatrix, (GAPPY,), _matrix, plots.low_rank_matrix),
    "low-rank-given": _gibbs(lambda: models.LowRankMatrix(2, noise=0.5), (PANEL.to_numpy(),), _matrix),
    "factor-model": _gibbs(models.FactorModel, (PANEL,), _factors, plots.factor_model),
    "factor-model-gaps": _gibbs(lambda: models.FactorModel(1), (GAPPY,), _factors),
    "envelope": _gibbs(models.EnvelopeRegression, (X, RESPONSES), _envelope, plots.envelope_regression),
    "flows": _short(models.FlowFactors, (FLOWS,), _network, warming=True),
    "flows-metered": _short(_flow_factors(), (METERED,), _network, chains=2),
    "flows-horseshoe": _short(_flow_factors("horseshoe"), (FLOWS,), _network, chains=2),
    "flows-group-horseshoe": _short(_flow_factors("group_horseshoe"), (FLOWS,), _network, chains=2),
    "flows-batched": _short(_flow_factors(), (FLOWS,), _network, **_BATCHED),
    "defaults-regression": _at_defaults(models.SparseRegression, (X, Y), "theta", "noise", warming=250),
    "defaults-logistic": _at_defaults(lambda: models.SparseRegression(family="logistic"), (X, 1.0 * (Y > 1)), "theta"),
    "defaults-change-points": _at_defaults(models.ChangePoints, (SERIES,), "level", "noise"),
    "defaults-low-rank": _at_defaults(models.LowRankMatrix, (GAPPY,), "rank", "noise"),
    "defaults-factor-model": _at_defaults(models.FactorModel, (PANEL,), "rank", "noise"),
    "defaults-envelope": _at_defaults(models.EnvelopeRegression, (X, RESPONSES), "u", "theta"),
    "defaults-flows": _at_defaults(_flow_factors(), (FLOWS,), "noise", "factor_count", unfinished=205),
}
# fmt: on


def answers(run, post):
    """What a program can read from a posterior."""
    found = {"draws": dict(post), "stats": post.stats, "size": [post.chains, post.draws], "summary": post.summary()}
    for member in ("support", "inclusion", "dimension"):
        for name in post:
            try:
                found[f"{member} of {name}"] = getattr(post, member)(name)
            except KeyError:
                continue
    return found | run.ask(post)


def command(folder):
    """The arguments of `torchprox` for a short analysis, whose table this writes into `folder`."""
    rows = [
        f"{time},{FLOWS.nodes[i]},{FLOWS.nodes[j]},{flow}\n"
        for time, flows in enumerate(FLOWS.values)
        for (i, j), flow in zip(EDGES, flows, strict=True)
    ]
    (folder / "flows.csv").write_text("time,source,target,flow\n" + "".join(rows))
    short = ["--chains=2", "--warmup=12", "--draws=6", "--quiet"]
    return ["flows", str(folder / "flows.csv"), "--out", str(folder / "out"), *short]
