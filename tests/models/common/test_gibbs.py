"""What the models' own samplers share."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import torchprox as tp
from torchprox.models.regression.sampler import LinearGibbs


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
def test_every_blas_keeps_to_one_thread_while_chains_have_their_own(monkeypatch):
    """Otherwise OpenBLAS prints a warning at each call from an OpenMP thread."""

    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    seen, run = set(), LinearGibbs.run
    monkeypatch.setattr(LinearGibbs, "run", lambda *args: seen.update(counts()) or run(*args))
    X = np.random.default_rng(0).normal(size=(10, 3))
    with threadpool_limits(2, "blas"):
        before = counts()
        tp.models.SparseRegression().fit(X, X[:, 0] + X[:, 1] ** 2, warmup=0, draws=4, seed=0, progress=False)
        assert seen == {1} and counts() == before
