"""Steps against NumPy and SciPy, each in a workspace where everything else is NaN and must stay so."""

import threading

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from torchprox.solvers.exact.chain_tv_kernel import denoise_rows
from torchprox.solvers.native.blas import serial_blas
from torchprox.solvers.tape import chain, entrywise, jacobi, products, triangular
from torchprox.solvers.tape.machine import Callback

RNG = np.random.default_rng(0)
PLAIN = [1, *np.array([1.0, 0.0]).view(np.int64)]  # an array, times one, plus zero
EDGES = [0.0, 1.0, -1.0, 2.0, -2.0, 0.5, -0.5, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1e-300, 1e300, 1.7e308, -1e300]
EDGES += [709.7, 709.8, -708.0, -745.0, -746.0, 39.9, 40.1, 9.999999, 10.0, -1 + 1e-16, 1 - 1e-16, -7.0, -7.3]
POINTS = np.concatenate([EDGES, RNG.normal(size=500) * 5, np.exp(RNG.uniform(-40, 40, 500)) * RNG.choice([-1, 1], 500)])


def run(step, size, operands, integers, state=None):
    gap = np.full(40, np.nan)
    parts = [np.full(size, np.nan), *map(np.ravel, operands), *([] if state is None else [state])]
    places = len(gap) + np.cumsum([0, *(len(part) + len(gap) for part in parts)])[:-1]
    w = np.concatenate([gap, *(each for part in parts for each in (part, gap))])
    before, code = w.copy(), np.array([0, 0, *places, *integers], np.int64)
    Callback(step.address)(w.ctypes.data, code.ctypes.data)
    result = before[places[0] :][:size] = w[places[0] :][:size]
    if state is not None:
        state[:] = before[places[-1] :][: len(state)] = w[places[-1] :][: len(state)]
    assert w.tobytes() == before.tobytes()
    return result


def digamma(x):
    """By recurrence near the poles, where SciPy's reflection loses digits."""
    steps = np.arange(20)
    near = scipy.special.digamma(x + 20) - (1 / (x[:, None] + steps)).sum(1)
    return np.where((x > -20) & (x < 0) & (x % 1 != 0), near, scipy.special.digamma(x))


@pytest.mark.parametrize(
    ("name", "true", "atol"),
    [(name, getattr(np, name), 1e-323) for name in ("exp", "expm1", "log", "log1p", "sqrt", "floor", "sin")]
    + [("lgamma", lambda x: np.where(x == -np.inf, np.inf, scipy.special.gammaln(x)), 3e-14)]
    + [("digamma", digamma, 1e-13)],
)
def test_an_elementary_function(name, true, atol):
    x = POINTS[~((abs(POINTS) > 0) & (abs(POINTS) < 1e-305))] if "gamma" in name else POINTS
    with np.errstate(all="ignore"):
        assert_allclose(run(getattr(entrywise, name), len(x), [x], [len(x), *PLAIN]), true(x), rtol=3e-15, atol=atol)


@pytest.mark.parametrize("name", ["power", "maximum", "minimum", "divide"])
def test_a_function_of_two(name):
    x, y = (each.ravel() for each in np.meshgrid(POINTS[:60], POINTS[:60]))
    with np.errstate(all="ignore"):
        found = run(getattr(entrywise, name), len(x), [x, y], [len(x), *PLAIN, *PLAIN])
        assert_allclose(found, getattr(np, name)(x, y), rtol=5e-13, atol=1e-322)


SIZES = [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 33]


@pytest.mark.parametrize("n", SIZES)
def test_products_of_every_shape(n):
    for m, k in zip(SIZES, RNG.permutation(SIZES), strict=True):
        a, b = RNG.normal(size=(2, m, k)) * (RNG.random((2, m, k)) < 0.7), RNG.normal(size=(2, k, n))
        for step, operands, integers, true in [
            (products.small_product, [a, b], [2, m, k, n, 0], a @ b),
            (products.small_product, [a.mT, b], [2, m, k, n, 1], a @ b),
            (products.combine_rows, [a[:, 0], b], [2, k, n], a[:, :1] @ b),
            (products.dot_rows, [a[:, 0], b.mT], [2, k, n], a[:, :1] @ b),
            (products.combine_data, [a[0]], [m, k, n, b.ctypes.data, n, 0], a[0] @ b[0]),
        ]:
            assert_allclose(run(step, true.size, operands, integers), true.ravel(), atol=1e-13)
        data, flags = np.array(b[0].T, np.float32, order="C"), RNG.random((m, n)) < 0.5
        found = run(products.dot_data, m * n, [a[0], flags], [m, k, n, data.ctypes.data, k, 1, 1])
        assert_allclose(found, (a[0] @ data.T * flags).ravel(), atol=1e-13)


@pytest.mark.parametrize("n", SIZES)
def test_cholesky_factors_and_their_solves(n):
    x = RNG.normal(size=(n, n))
    a = x @ x.T + n * np.eye(n)
    found = run(triangular.cholesky, 2 * n * n + 2, [[np.tril(a), -a]], [2, n, 1, n, 0])
    upper = np.linalg.cholesky(a).T
    assert_allclose(found, [*upper.ravel(), *np.full(n * n, np.nan), 0, 1], atol=1e-13)
    for is_upper, flipped, unit, m in np.ndindex(2, 2, 2, 3):
        matrix, b = (upper if is_upper else upper.T) / n, RNG.normal(size=(n, [1, 5, 19][m]))
        true = np.linalg.solve(matrix - unit * np.diag(matrix.diagonal() - 1), b)
        given = np.where(matrix == 0, np.nan, matrix)
        step, integers = triangular.solve if m else triangular.solve_vector, [1, *b.shape, is_upper, flipped, unit, 0]
        assert_allclose(run(step, b.size, [given.T if flipped else given, b], integers), true.ravel(), atol=1e-11)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (5, 2), (3, 3), (20, 10), (15, 15), (16, 16), (17, 17), (40, 33)])
def test_the_svd_from_any_start(m, n):
    layout, x = jacobi.state_size(m, n), RNG.normal(size=(m, n))
    state, ties = np.zeros(layout[0]), np.linalg.qr(x)[0]
    for a in (x, x + 1e-3, x * np.nan, ties, ties + 1e-9 * x, x[:, :1] * x[:1], 0 * x, x * np.logspace(0, -12, n), x):
        found = run(jacobi.svd, (m + n + 1) * n, [a], [1, m, n, *layout], state).reshape(-1, n)
        u, v, values = found[:m], found[m:-1], found[-1]
        assert_allclose(u * values @ v.T, a, atol=1e-12)
        if np.isfinite(a).all():
            assert_allclose(np.sort(values)[::-1], np.linalg.svdvals(a), atol=1e-12)
            on = values > 1e-10
            assert_allclose(u[:, on].T @ u[:, on], np.eye(on.sum()), atol=1e-11)


@pytest.mark.parametrize("n", [1, 2, 7, 100])
def test_a_warm_chain_is_the_cold_one(n):
    state, beta, cold = np.zeros(3 * n + 5), RNG.normal(size=n), np.empty((1, n))
    for turn in range(300):
        beta = beta + RNG.choice([0.01, 0.1, 3]) * RNG.normal(size=n)
        given = np.round(beta) if turn % 7 == 0 else beta * np.nan if turn % 50 == 1 else beta
        costs = np.array([[RNG.choice([0, 0.5, 5, 5, 5, 5, 40, np.inf]), RNG.choice([0, 1])]])
        found = run(chain.chain_tv, n, [given, costs], [1, n], state)
        denoise_rows(0, 1, given[None], costs, cold)
        assert_allclose(found, cold[0], atol=1e-11)
        assert np.array_equal(np.diff(found) == 0, np.diff(cold[0]) == 0)


def test_blas_has_one_thread_until_the_last_program_ends():
    def counts():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    entered, left = threading.Event(), threading.Event()

    def other():
        with serial_blas():
            entered.set()
            left.wait()

    with threadpool_limits(2, "blas"):
        before, thread = counts(), threading.Thread(target=other)
        with serial_blas():
            thread.start()
            entered.wait()
        during = counts()
        left.set()
        thread.join()
        assert during.count(1) > before.count(1) and counts() == before  # some solvers bring a serial BLAS
