"""Errors against known maps."""

import tempfile
from pathlib import Path

import numpy as np

import otmap
from benchmarks import peers
from benchmarks.files import measure
from benchmarks.speed import COMMAND
from benchmarks.table import table
from otmap.registry import catalog, create

W2BENCH_SECONDS = {"2": 300, "8": 300, "32": 300, "128": 600}
ENOT_PUBLISHED = {"ENOT, published": {"2": "0.02", "8": "0.14", "32": "0.67", "128": "0.3"}}


#: Each row's problem, and its points a side if not the problem's own million.
PLANAR = {
    "square": ("square", None),
    "square, 80,000 points": ("square", 80_000),
    "half-discs": ("half-discs", None),
    "ellipse": ("ellipse", None),
}


@table(PLANAR, ["median", "worst", "Gaussian map", "identity", "time on plans (%)"])
def Planar(row):
    problem, samples = PLANAR[row]
    runs = [otmap.run("dpot", problem, samples=samples, seed=seed).metrics for seed in range(3)]
    errors = [100 * run["rel_l2"] for run in runs]
    baselines = [100 * runs[0]["baselines"][name]["rel_l2"] for name in ("gaussian", "identity")]
    plans = np.mean([100 * run["timing"]["plans"] / run["seconds"] for run in runs])
    return np.median(errors), max(errors), *baselines, plans


def w2bench(dim):
    """100,000 training points a side, and a function that gives a map's L2-UVP."""
    problem, rng = create("problem", f"w2bench[dim={dim}]"), np.random.default_rng(7)
    x, y = problem.sample_source(100_000, rng), problem.sample_target(100_000, rng)
    fresh = problem.sample_source(16_384, rng)
    truth = problem.true_map(fresh)
    return (
        x,
        y,
        lambda move: 100 * np.square(move(fresh) - truth).sum(1).mean() / truth.var(0).sum(),
    )


@table(W2BENCH_SECONDS, ["otmap fit", "seconds"], ENOT_PUBLISHED)
def W2Bench(dim):
    x, y, error = w2bench(dim)
    with tempfile.TemporaryDirectory() as folder:
        source, target, saved = (Path(folder) / name for name in ("x.npy", "y.npy", "map.otmap"))
        np.save(source, x)
        np.save(target, y)
        elapsed, _ = measure(
            COMMAND, "fit", source, target, "-o", saved, "--time", W2BENCH_SECONDS[dim]
        )
        transport = otmap.load(saved)
        print(transport.info["selection"], transport.history.dropna().to_string())
        return error(transport), elapsed


@table(W2BENCH_SECONDS, ["otmap, fresh points"], ENOT_PUBLISHED)
def W2BenchFresh(dim):
    return [otmap.run("semidual", f"w2bench[dim={dim}]", fresh=True, time=600).metrics["l2_uvp"]]


@table(["8", "32"], ["otmap, a million stored points"], ENOT_PUBLISHED)
def W2BenchMillion(dim):
    return [otmap.run("semidual", f"w2bench[dim={dim}]", samples=10**6, time=600).metrics["l2_uvp"]]


@table(W2BENCH_SECONDS, ["POT linear", "POT EMD", "POT Sinkhorn"])
def W2BenchPot(dim):
    x, y, error = w2bench(dim)
    names = "LinearTransport", "EMDTransport", "SinkhornTransport"
    return [peers.best(error, peers.pot(name, x, y)) for name in names]


@table(["OTT-JAX ENOT"], list(W2BENCH_SECONDS))
def W2BenchOttEnot(row):
    cases = [(*w2bench(dim), seconds) for dim, seconds in W2BENCH_SECONDS.items()]
    steps = [peers.ott_enot_steps(x, y, seconds) for x, y, _, seconds in cases]
    print(steps)
    return [
        error(peers.ott_enot(x, y, n)) for (x, y, error, _), n in zip(cases, steps, strict=True)
    ]


@table(W2BENCH_SECONDS, ["OTT-JAX entropic"])
def W2BenchOttEntropic(dim):
    x, y, error = w2bench(dim)
    return [peers.best(error, peers.ott_entropic(x, y, W2BENCH_SECONDS[dim]))]


KNOWN = [
    "square",
    "half-discs",
    "ellipse",
    "gaussian[dim=16]",
    "ridges[dim=8]",
    "w2bench[dim=2]",
    "w2bench[dim=32]",
]


@table(
    [f"{problem}, {samples}" for problem in KNOWN for samples in (200, 2000, 20_000)],
    ["auto", "Gaussian map", "best candidate", "ratio"],
)
def AutoChoice(row):
    from otmap.fitting.runs import plan_run

    problem, samples = row.split(", ")
    chosen = otmap.run("auto", problem, samples=int(samples)).metrics
    errors = {chosen["objective"]: chosen["l2_uvp"]}
    for method in plan_run("auto", problem, samples=int(samples)):
        if method.name not in errors:
            alone = otmap.run(method.name, problem, samples=int(samples))
            errors[method.name] = alone.metrics["l2_uvp"]
    print(row, chosen["objective"], errors)
    best = min(errors.values())
    return chosen["l2_uvp"], errors["gaussian"], best, chosen["l2_uvp"] / best


def installed_objectives():
    """Other people's too, unless they lack a library or need an option."""
    return [
        component.name
        for component in catalog().components("objective")
        if not component.missing()
        and all(p.default is not p.empty for p in component.load().option_parameters().values())
    ]


#: Rows beside those of the installed objectives with their default options.
VARIANTS = ["dpot[debias=false]", "semidual[convex=true]"]


@table(
    sorted([*installed_objectives(), *VARIANTS]),
    ["w2bench[dim=2]", "ridges[dim=16]"],
)
def Objectives(objective):
    problems = "w2bench[dim=2]", "ridges[dim=16]"
    return [otmap.run(objective, problem, samples=20_000).metrics["l2_uvp"] for problem in problems]
