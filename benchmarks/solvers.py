"""Time and memory of the coupling solvers, beside POT, SciPy and lapjv. Run on an idle machine."""

import tempfile
from bisect import bisect_left
from pathlib import Path
from time import perf_counter

import numpy as np

import otmap
from benchmarks.clouds import CLOUDS, UNEVEN, clouds
from benchmarks.files import measure
from benchmarks.release import SECOND, release
from benchmarks.table import table

POINTS = 3000


def timed(function, *arguments):
    start = perf_counter()
    result = function(*arguments)
    return perf_counter() - start, result


def pot_cost(x, y, a=(), b=()):
    import ot

    return ot.emd2(np.array(a), np.array(b), ot.dist(x, y), numItermax=2**62) / 2


SHOWN = [name for name in CLOUDS if name not in ("gaussians-25", "clusters-32", "student-3")]
BESIDE_POT = ["ot.emd (s)", "auction (s)", "times faster", "difference in cost"]


def beside_pot(*problem):
    """Ours is the median of five, after a first run that loads its kernels."""
    pot_cost(*clouds("discs", 300))
    cost = otmap.couple(*problem).cost
    theirs, best = timed(pot_cost, *problem)
    ours = np.median([timed(lambda: otmap.couple(*problem).cost)[0] for _ in range(5)])
    return theirs, ours, theirs / ours, abs(cost - best) / best


@table(SHOWN, BESIDE_POT)
def Auction(name):
    return beside_pot(*clouds(name, POINTS, 5))


@table(UNEVEN, BESIDE_POT)
def AnySizes(name):
    return beside_pot(*UNEVEN[name](np.random.default_rng(5)))


def large(name, n, m):
    rng = np.random.default_rng(0)
    if name == "hipc":
        from benchmarks.shifts import hipc

        x, y = hipc("stanford").points, hipc("yale").points
        # Yale has too few cells for equal sides, so some are repeated with a little noise.
        more = y[: m - len(y)]
        return x, np.vstack([y, more + 20 * rng.normal(size=more.shape)])
    x, y = rng.normal(size=(n, 2)), rng.normal(size=(m, 2))
    return (x, y) if name == "Gaussian" else (x, np.exp(y) @ [[1, 0.5], [0, 1]])


_ONE_LARGE = """
from benchmarks.solvers import large, otmap, timed
x, y = large(sys.argv[1], *map(int, sys.argv[2].replace(",", "").split(" x ")))
otmap.couple(x[:15_000 // x.shape[1] * 2], y[:13_000 // x.shape[1] * 2])
seconds, plan = timed(otmap.couple, x, y)
open(sys.argv[3], "w").write(f"{seconds} {plan.gap}")
"""
_SIZES = ["50,000 x 35,000", "500,000 x 350,000", "100,000 x 100,000", "1,000,000 x 1,000,000"]


@table(
    ["hipc: 31,342 x 21,900", "hipc: 31,342 x 31,342"]
    + [f"{name}: {size}" for name in ("Gaussian", "skewed") for size in _SIZES],
    ["seconds", "gap", "peak of the process (MB)", "share of 885fc02's time"],
)
def Large(row):
    with release(SECOND) as prelude:
        now, before = (in_a_process(code + _ONE_LARGE, *row.split(": ")) for code in ("", prelude))
    return *now, now[0] / before[0]


def in_a_process(code, *arguments):
    """The figures that the code writes to its last argument, and the process's peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report"
        code = f"sys.path.append({str(Path(__file__).parents[1])!r})\n" + code
        _, peak = measure(code, *arguments, report)
        return *map(float, report.read_text().split()), peak


DIMENSIONS = ["2", "16", "64", "512", "3072"]


@table(
    ["64 x 64", "128 x 128", "256 x 256", "512 x 512", "64 x 50", "512 x 400"],
    [*DIMENSIONS, "3 x 32 x 32, with gradients"],
)
def MiniBatches(row):
    import ot
    import torch

    n, m = map(int, row.split(" x "))
    a, b = ot.unif(n), ot.unif(m)

    def pot(x, y):
        costs = torch.cdist(x.detach().flatten(1), y.flatten(1)).square()
        return ot.emd(a, b, costs.numpy(), 2**62)

    def ratio(*shape):
        x, y = torch.randn(n, *shape), 1.5 * torch.randn(m, *shape) + 0.5
        theirs, _ = timed(pot, x.requires_grad_(len(shape) > 1), y)
        return theirs / timed(otmap.couple, x, y)[0]

    torch.manual_seed(0)
    shapes = [*([int(dim)] for dim in DIMENSIONS), [3, 32, 32]]
    return [np.median([ratio(*shape) for _ in range(21)]) for shape in shapes]


@table(["sinkhorn", "am", "apdamd"], ["seconds", "marginals met", "excess over the least cost"])
def Entropic(name):
    import torch

    x, y = (torch.tensor(points).float() for points in clouds("ellipses", 1000))
    otmap.couple(x[:50], y[:50], solver=name)
    seconds, plan = timed(otmap.couple, x, y, None, None, name)
    return seconds, plan.converged, plan.cost / pot_cost(x.double().numpy(), y.double().numpy()) - 1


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
solve(sys.argv[1], 400)
before = psutil.Process().memory_info().rss
seconds, _ = timed(solve, sys.argv[1], int(sys.argv[2]))
open(sys.argv[3], "w").write(f"{seconds} {before / 1e6}")
"""
_EVERY = ["auction", "emd", "sinkhorn", "geomloss", "ott", "ot.emd", "SciPy", "lapjv"]


@table(
    [*(f"{name}, 3000" for name in _EVERY), "ot.emd, 6000"],
    ["seconds", "peak beyond the imports (MB)"],
)
def TimeAndMemory(row):
    seconds, before, peak = in_a_process(_ONE_SOLVE, *row.split(", "))
    return seconds, peak - before


@table(
    ["1", "0.2", "0.05", "0.01"],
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
    assert otmap.couple(x, y, solver=solver).converged

    def pot(method, iterations):
        costs = ot.dist(x, y) / 2
        return ot.sinkhorn(weights, weights, costs, regulariser, method, iterations, warn=False)

    def reaches(dense):
        return (dense.sum(0) - weights).abs().sum() + (dense.sum(1) - weights).abs().sum() <= 1e-3

    # Both methods make the same iterates, so one search serves them.
    iterations = 1 + bisect_left(
        range(1, 256), True, key=lambda k: bool(reaches(pot("sinkhorn", k)))
    )
    assert reaches(pot("sinkhorn", iterations))
    # In turns, so that neither alone pays for the process's first touch of its memory.
    calls = (otmap.couple, x, y, None, None, solver), (pot, "sinkhorn", iterations)
    ours, plain = np.median([[timed(*call)[0] for call in calls] for _ in range(11)], 0)
    logs, _ = timed(pot, "sinkhorn_log", iterations)
    return ours, plain, plain / ours, logs, logs / ours
