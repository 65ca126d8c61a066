import warnings

import pytest

import torchprox as tp
from torchprox.solvers.events import forget_warm_starts


@pytest.fixture(autouse=True)
def cold_and_strict(float64):
    """Double precision, no warm start from another test, and no solver failure that the test did not expect."""
    forget_warm_starts()
    with warnings.catch_warnings():
        warnings.simplefilter("error", tp.SolverWarning)
        yield


@pytest.fixture
def calls(monkeypatch):
    """`calls(owner, name)` gives a list that grows by the result of each call of that function."""

    def spy(owner, name):
        results, original = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, **kw: results.append(original(*args, **kw)) or results[-1])
        return results

    return spy
