"""The gap against exact arithmetic, on clouds whose range defeats floating point."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otmap
from otmap.registry import create
from otmap_plugins.solvers.auction import solver as routes


def exact_costs(x, y):
    x, y = ([[Fraction(value) for value in point] for point in side] for side in (x, y))
    return [[sum((s - t) ** 2 for s, t in zip(p, q, strict=True)) / 2 for q in y] for p in x]


def exact_optimum(costs, a, b):
    """Successive shortest paths by Bellman and Ford, for whole masses with one sum."""
    a, b, flows = list(a), list(b), dict.fromkeys(product(range(len(a)), range(len(b))), 0)
    while any(a):
        rows, columns, changed = {i: (0, ()) for i, left in enumerate(a) if left}, {}, True
        while changed:
            changed = False
            for (i, j), flow in flows.items():
                if i in rows and (j not in columns or rows[i][0] + costs[i][j] < columns[j][0]):
                    columns[j], changed = (rows[i][0] + costs[i][j], (*rows[i][1], (i, j))), True
                if (
                    flow
                    and j in columns
                    and (i not in rows or columns[j][0] - costs[i][j] < rows[i][0])
                ):
                    rows[i], changed = (columns[j][0] - costs[i][j], (*columns[j][1], (i, j))), True
        path = min(columns[j] for j, left in enumerate(b) if left)[1]
        amount = min(a[path[0][0]], b[path[-1][1]], *(flows[pair] for pair in path[1::2]))
        for place, pair in enumerate(path):
            flows[pair] += -amount if place % 2 else amount
        a[path[0][0]] -= amount
        b[path[-1][1]] -= amount
    return sum(flow * costs[i][j] for (i, j), flow in flows.items()) / sum(flows.values())


def spoilt(rng, n, m, dim, kind, size):
    x, y = rng.normal(size=(n, dim)), rng.normal(size=(m, dim))
    if kind == "fill value":
        x[rng.integers(n), 0] = y[rng.integers(m), 0] = size
    elif kind == "one outlier":
        y[rng.integers(m)] *= size
    elif kind == "far cluster":
        x[: n // 2] += size
        y[: m // 2] += size
    elif kind == "near copy":
        y = x[rng.permutation(m) % n] + y / size
    else:
        x, y = (side * size ** rng.uniform(-1, 1, (len(side), 1)) for side in (x, y))
    return x, y


@settings(max_examples=100)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(8, 8), (9, 6), (4, 10)]),
    st.sampled_from([1, 2, 5, 30]),
    st.sampled_from(["fill value", "one outlier", "far cluster", "near copy", "all scales"]),
    st.sampled_from([1e3, 1e6, 1e10, 1e15, 1e20, 9.97e36]),
    st.sampled_from(["auction", "auction without a matrix", "emd", "sinkhorn[max_iterations=50]"]),
)
def test_the_gap_is_never_below_the_true_one(seed, sizes, dim, kind, size, solver):
    rng = np.random.default_rng(seed)
    x, y = spoilt(rng, *sizes, dim, kind, size)
    a, b = (rng.integers(1, 4 if seed % 2 else 2, count).tolist() for count in sizes)
    with pytest.MonkeyPatch.context() as patch:
        if " " in solver:
            patch.setattr(routes, "_SMALL_ASSIGNMENT", 0)
            patch.setattr(routes, "_SMALL", 0)
        plan = create("solver", solver.split()[0])(x, y, a, b)
    costs, dense = exact_costs(x, y), plan.to_dense()
    best = exact_optimum(costs, [k * sum(b) for k in a], [k * sum(a) for k in b])
    cost = sum(Fraction(mass) * costs[i][j] for (i, j), mass in np.ndenumerate(dense))
    assert cost - best <= Fraction(plan.gap) * cost
    np.testing.assert_allclose(dense.sum(1), np.divide(a, sum(a)), atol=1e-12)
    np.testing.assert_allclose(dense.sum(0), np.divide(b, sum(b)), atol=1e-12)


@pytest.mark.parametrize("fill", [1e10, 1e15, 1e20, 9.97e36])
@pytest.mark.parametrize(("n", "dim"), [(200, 2), (900, 8)])
def test_a_fill_value_on_both_sides_leaves_the_rest_optimal(fill, n, dim, rng):
    x, y = rng.normal(size=(2, n, dim))
    plan = otmap.couple(*(np.vstack([side, fill * np.eye(1, dim)]) for side in (x, y)))
    assert plan.converged
    assert plan.cost * (n + 1) == pytest.approx(otmap.couple(x, y).cost * n, rel=2e-6)


@pytest.mark.parametrize("side", [0, 1])
def test_one_far_outlier_does_not_excuse_the_rest(side, rng):
    clouds = rng.normal(size=(2, 400, 2))
    clouds[side, 7] = 1e10, 0
    rows, columns = otmap.couple(*clouds).pairs()
    rest = (rows, columns)[side] != 7
    x, y = clouds[0, rows[rest]], clouds[1, columns[rest]]
    assert np.square(x - y).sum(1).mean() / 2 == pytest.approx(otmap.couple(x, y).cost, rel=1e-3)
