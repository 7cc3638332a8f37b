"""The default fit against the second release, and on wide data. Run these on an idle machine."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.cytometry import distance, splits
from benchmarks.files import measure
from benchmarks.release import SECOND, release
from benchmarks.shifts import hipc
from benchmarks.solvers import in_a_process
from benchmarks.table import table
from otmap.registry import create

_FIT = """
import json, time, numpy as np, otmap
given, options = np.load(sys.argv[1]), json.loads(sys.argv[2])
x, y = given["x"], given["y"]
otmap.fit(x[:800, :32], y[:700, :32], steps=2)  # which loads the kernels
start = time.perf_counter()
transport = otmap.fit(x, y, **options)
np.savez(sys.argv[1], x=x, y=y, seconds=time.perf_counter() - start, mapped=transport(given["new"]))
"""


def fitted(x, y, new, options="{}", prelude=""):
    """Seconds, the images of `new`, and peak megabytes, from a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "points.npz"), x=x, y=y, new=new)
        _, peak = measure(prelude + _FIT, path, options)
        with np.load(path) as result:
            return float(result["seconds"]), result["mapped"], peak


def case(row):
    """The samples, new source points, and the error of their images."""
    rng = np.random.default_rng(0)
    if row.startswith("w2bench"):
        name, size = row.split(", ", 1)
        problem, size = create("problem", name), int(size.replace(",", ""))
        x, y = problem.sample_source(size, rng), problem.sample_target(size, rng)
        truth = problem.true_map(new := problem.sample_source(16_384, rng))
        return (
            x,
            y,
            new,
            lambda mapped: 100 * np.square(mapped - truth).mean() / truth.var(0).mean(),
        )
    if row == "CyTOF":
        x, new, y, goal = next(splits(row))
    else:
        sides = (rng.permutation(hipc(site).points) for site in ("stanford", "yale"))
        (new, x), (goal, y) = (np.split(side, [4000]) for side in sides)
    return x, y, new, lambda mapped: distance(mapped, goal)


@table(
    ["CyTOF", "hipc", "w2bench[dim=8], 3,000", "w2bench[dim=8], 30,000"],
    [
        "885fc02 (s)",
        "now (s)",
        "times faster",
        "error then",
        "error now",
        "two cores over one",
    ],
)
def DefaultFit(row):
    *points, error = case(row)
    with release(SECOND) as prelude:
        before, old, _ = fitted(*points, prelude=prelude)
    (now, new, _), (alone, same, _) = fitted(*points), fitted(*points, '{"threads": 1}')
    assert np.array_equal(new, same)
    return before, now, before / now, error(old), error(new), alone / now


WIDE = {
    "1,000 x 2,000, time=15": (1000, 2000, '{"time": 15}'),
    "250 x 1,500, gaussian": (250, 1500, '{"objective": "gaussian"}'),
    "2,500 x 1,500, gaussian": (2500, 1500, '{"objective": "gaussian"}'),
    "250 x 150, gaussian": (250, 150, '{"objective": "gaussian"}'),
}


@table(WIDE, ["seconds", "peak of the process (MB)"])
def Wide(row):
    rng, (rows, columns, options) = np.random.default_rng(0), WIDE[row]
    factors, loadings = rng.normal(size=(2, rows, 20)), rng.normal(size=(20, columns))
    x, y = 0.3 * factors[0] @ loadings, 0.5 * np.tanh(factors[1]) @ loadings + 0.3
    x, y = (side + rng.normal(size=side.shape) for side in (x, y))
    return fitted(x, y, x[:2], options)[::2]


def log_counts(cells, genes, treated, seed):
    """Sparse cells of five types. A treatment raises a twentieth of the genes, by type."""
    model, rng = np.random.default_rng(0), np.random.default_rng([seed, treated])
    means = model.normal(-1.5 - genes / 10_000, 1.3, genes) + model.normal(0, 0.6, (5, genes))
    means += treated * (model.random(genes) < 0.05) * model.normal(1.5, 0.5, (5, genes))

    def draw(count):
        rates = np.exp(means[rng.integers(5, size=count)] + rng.normal(0, 0.3, (count, 1)))
        return sparse.csr_array(np.log1p(rng.poisson(rates)).astype(np.float32))

    return sparse.vstack([draw(min(500, cells - done)) for done in range(0, cells, 500)], "csr")


_SPARSE_FIT = """
from benchmarks.solvers import otmap, timed
from benchmarks.training import distance, log_counts
cells, genes = map(int, sys.argv[1].replace(",", "").split(" x "))
x, y, new, goal = (log_counts(n, genes, k % 2, k) for k, n in enumerate([cells] * 2 + [500] * 2))
otmap.fit(x[:800, :30], y[:700, :30], steps=2)  # which loads the kernels
seconds, transport = timed(otmap.fit, x, y, sys.argv[2])
mapped = transport(new.toarray())
peak = peak_bytes() / 1e6  # before the distance, which needs more than the fit
open(sys.argv[3], "w").write(f"{seconds} {distance(mapped, goal.toarray())} {peak}")
"""


@table(
    ["2,000 x 30", "2,000 x 2,000", "20,000 x 20,000"],
    ["seconds", "distance", "peak of the process (MB)", "885fc02, gaussian", "885fc02, quantile"],
)
def Sparse(row):
    figures = in_a_process(_SPARSE_FIT, row, "auto")[:3]
    if row == "20,000 x 20,000":  # beyond that release's limit
        return *figures, np.nan, np.nan
    with release(SECOND) as prelude:
        before = [in_a_process(prelude + _SPARSE_FIT, row, m)[1] for m in ("gaussian", "quantile")]
    return *figures, *before
