"""Time and memory of the coupling solvers, beside POT, SciPy and lapjv. Run on an idle machine."""

from time import perf_counter

import numpy as np

import otmap
from benchmarks.clouds import CLOUDS, clouds
from benchmarks.files import measure
from benchmarks.table import table

POINTS = 3000
POT_SINKHORNS = "sinkhorn", "sinkhorn_log"


def timed(function, *arguments):
    start = perf_counter()
    result = function(*arguments)
    return perf_counter() - start, result


def pot_cost(x, y, a=(), b=()):
    import ot

    return ot.emd2(np.array(a), np.array(b), ot.dist(x, y), numItermax=2**62) / 2


def warm_up():
    small = clouds("discs", 300)
    pot_cost(*small)
    otmap.couple(*small)


def problem(name, n=POINTS, seed=5):
    if name in CLOUDS:
        return clouds(name, n, seed)
    x, y = clouds("gaussians-2", n, seed)
    weights = np.random.default_rng(seed).dirichlet(np.full(n, 3), 2)
    return (x, y, *weights) if name == "weighted" else (x[: n // 3], y)


SHOWN = [name for name in CLOUDS if name not in ("gaussians-25", "clusters-32", "student-3")]


@table(
    [*SHOWN, "weighted", "unequal sizes"],
    ["ot.emd (s)", "auction (s)", "times faster", "difference in cost"],
)
def Auction(name):
    warm_up()
    arguments = problem(name)
    theirs, best = timed(pot_cost, *arguments)
    ours, cost = timed(lambda: otmap.couple(*arguments).cost)
    return theirs, ours, theirs / ours, abs(cost - best) / best


def solve(name, n):
    x, y = clouds("discs", n)
    if name == "ot.emd":
        return pot_cost(x, y)
    if name not in ("SciPy", "lapjv"):
        return otmap.couple(x, y, solver=name)
    from lapjv import lapjv
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    return (lapjv if name == "lapjv" else linear_sum_assignment)(cdist(x, y, "sqeuclidean"))


_ONE_SOLVE = """
import psutil
from benchmarks.solvers import solve, timed
solve(sys.argv[1], 300)
before = psutil.Process().memory_info().rss
seconds, _ = timed(solve, sys.argv[1], int(sys.argv[2]))
open(sys.argv[3], "w").write(f"{seconds} {before / 1e6}")
"""
_EVERY = ["auction", "emd", "sinkhorn", "geomloss", "ott", "ot.emd", "SciPy", "lapjv"]


@table(
    [*(f"{name}, 3000" for name in _EVERY), "ot.emd, 6000", "auction, 30000", "auction, 100000"],
    ["seconds", "peak beyond the imports (MB)"],
)
def TimeAndMemory(row):
    import tempfile
    from pathlib import Path

    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report"
        code = f"sys.path.insert(0, {str(Path(__file__).parents[1])!r})" + _ONE_SOLVE
        _, peak = measure(code, *row.split(", "), report)
        seconds, before = map(float, report.read_text().split())
    return seconds, peak - before


@table(
    ["0.05", "0.01"],
    ["sinkhorn (s)", "POT's default (s)", "ratio", "sinkhorn_log (s)", "its ratio"],
)
def Sinkhorn(epsilon):
    """All get float32 tensors. POT runs about the fewest iterations that reach the error."""
    import ot
    import torch

    x, y = (torch.tensor(points).float() for points in clouds("ellipses", POINTS))
    weights = torch.full((POINTS,), 1 / POINTS)
    regulariser = float(epsilon) * float(x.var(0).sum() + y.var(0).sum()) / 2
    solver = f"sinkhorn[epsilon={epsilon},tolerance=1e-3]"
    otmap.couple(x[:100], y[:100], solver=solver)
    ours, plan = timed(otmap.couple, x, y, None, None, solver)
    assert plan.converged

    def pot(method, iterations):
        costs = ot.dist(x, y) / 2
        return ot.sinkhorn(weights, weights, costs, regulariser, method, iterations, warn=False)

    def reaches(dense):
        return (dense.sum(0) - weights).abs().sum() + (dense.sum(1) - weights).abs().sum() <= 1e-3

    # Both methods make the same iterates, so one search serves them.
    iterations = next(k for k in range(5, 1000, 5) if reaches(pot("sinkhorn", k)))
    (plain, dense), (logs, _) = (timed(pot, name, iterations) for name in POT_SINKHORNS)
    assert reaches(dense)
    return ours, plain, plain / ours, logs, logs / ours
