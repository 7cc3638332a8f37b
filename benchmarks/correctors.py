"""Correctors on single-cell RNA and on simulated experiments, through `otmap compare`."""

import subprocess
import sys
from functools import cache

import numpy as np

import otmap
from benchmarks.solvers import timed
from benchmarks.table import data_folder, table

CORRECTORS = ["auto", "harmony", "combat", "none"]
RNA = ["interferon", "pancreas", "mixology"]
#: The model was tuned on seeds below 400.
SIMULATED_SEEDS = range(1000, 1200)


@cache
def _on_rna(name):
    path = data_folder() / "rna" / f"{name}.csv"
    otmap.compare(corrector=CORRECTORS, experiment=path, seed=9)  # the imports are not timed
    return otmap.compare(corrector=CORRECTORS, experiment=path, seed=[0, 1, 2]).ranking


@table(
    [f"{name}, {corrector}" for name in RNA for corrector in CORRECTORS],
    ["mixing", "accuracy", "purity", "seconds"],
)
def Rna(row):
    name, corrector = row.split(", ")
    found = _on_rna(name).set_index("corrector").loc[corrector]
    return found[["mixing", "accuracy", "purity", "seconds"]].tolist()


@table(
    CORRECTORS[:3],
    [
        "mean error",
        "with no correction",
        "worse (%)",
        "worse, and Good (%)",
        "sound ones Good (%)",
        "largest move with no effect",
    ],
)
def Simulated(corrector):
    frame = otmap.compare(corrector=corrector, seed=SIMULATED_SEEDS).frame
    own, none = frame[frame.corrector == corrector], frame[frame.corrector == "none"]
    assert (own.status == "ok").all()
    worse, good = own.worse.astype(bool), own.good.astype(bool)
    print(own[worse].to_string())
    shares = worse.mean(), (worse & good).mean(), good[~worse].mean()
    return (
        own.error.mean(),
        none.error.mean(),
        *np.multiply(100, shares),
        own.moved[own.effect == 0].max(),
    )


def many_cells(count):
    """Twelve types in 30 columns. Each of ten batches has its own shares, gains and offsets."""
    rng = np.random.default_rng(0)
    centres, points = rng.normal(0, 2, (12, 30)), rng.normal(size=(10, count // 10, 30))
    for batch in points:
        batch += centres[rng.choice(12, len(batch), p=rng.dirichlet(np.full(12, 3.0)))]
        batch *= np.exp(rng.normal(0, 0.1, 30))
        batch += rng.normal(0, 0.7, 30)
    return points.reshape(-1, 30), np.repeat(np.arange(10), count // 10)


def _peak_memory(count):
    """Of a fresh process, with its imports and the data."""
    code = (
        "import resource, otmap; from benchmarks.correctors import many_cells; "
        f"otmap.correct(*many_cells({count}), corrector='mixture'); "
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    return int(subprocess.check_output([sys.executable, "-c", code])) / 1e3


@table(["100000", "1000000"], ["mixture (s)", "harmonypy (s)", "mixture's peak memory (MB)"])
def ManyCells(count):
    from harmonypy import run_harmony

    memory, (points, batches) = _peak_memory(count), many_cells(int(count))
    methods = (
        lambda: otmap.correct(points, batches, corrector="mixture"),
        lambda: run_harmony(points, {"batch": batches}, "batch", verbose=False),
    )
    return *(min(timed(method)[0] for _ in range(3)) for method in methods), memory
