"""The DPOT paper's experiments, under its preset and under our default. They redraw docs/images."""

from statistics import median

import otmap
from benchmarks.table import IMAGES, table

BOTH = ["paper preset", "our default"]


def both(objective, problem, picture=None, paper_steps=None, default_steps=None):
    """The metrics of a run under each preset."""
    results = []
    for preset, steps in (("paper", paper_steps), ("default", default_steps)):
        run = otmap.run(objective, problem, preset=preset, steps=steps)
        if picture:
            IMAGES.mkdir(exist_ok=True)
            run.save_picture(IMAGES / f"{picture}-{preset}.jpg", dpi=70)
        results.append(run.metrics)
    return results


def errors(results):
    return [100 * metrics["rel_l2"] for metrics in results]


@table(["0", "0.1", "0.3", "0.7", "1"], BOTH, {"paper": {"0.3": "3.5"}})
def Lambda(lam):
    return errors(both(f"dpot[lam={lam}]", "square", "square" if lam == "0.3" else None))


@table(["0.1", "0.3", "0.5"], ["gradient form", "resnet"])
def AnyLambda(lam):
    def error(arch, seed):
        run = otmap.run(f"dpot[lam={lam}]", "square", arch=arch, samples=200_000, seed=seed)
        return 100 * run.metrics["rel_l2"]

    return [median(error(arch, seed) for seed in range(3)) for arch in (None, "resnet")]


@table(["1", "10"], BOTH, {"paper": {"1": "6.5", "10": "4.3"}})
def NKappa(n_kappa):
    return errors(both(f"dpot[n_kappa={n_kappa},n_gamma=10]", "ellipse", default_steps=300))


@table(["5", "10", "50", "100"], BOTH, {"paper": {"10": "4.3", "50": "34", "100": "36"}})
def NGamma(n_gamma):
    objective = f"dpot[n_kappa=1,n_gamma={n_gamma}]"
    return errors(both(objective, "ellipse", paper_steps=100 * int(n_gamma)))


@table(["ellipse", "half-discs"], [*BOTH, "Gaussian map", "identity"])
def Conditional(name):
    results = both("dpot", f"{name}[conditional=true]", name)
    baselines = results[1]["baselines"]
    return errors([*results, baselines["gaussian"], baselines["identity"]])


@table(
    BOTH,
    ["cycle, source", "cycle, target", "forward", "its floor", "inverse", "inverse floor"],
)
def Inverse(row):
    preset = "paper" if row == BOTH[0] else "default"
    run = otmap.run("dpot", "four-corners", preset=preset, inverse=True)
    run.save_picture(IMAGES / f"four-corners-{preset}.jpg", dpi=70)
    distances = "energy_distance", "noise_floor", "inverse_energy_distance", "inverse_noise_floor"
    return [run.metrics[name] for name in ("cycle_source", "cycle_target", *distances)]


@table(["1", "2", "3", "4"], BOTH)
def Csir(d):
    results = both("dpot", f"csir[d={d}]", "csir" if d == "4" else None)
    return [metrics["worst_marginal_w1"] for metrics in results]


ICNN = "icnn[width=64,last_width=64,rank=3]"
COLOR = {
    "MLP + DPOT": ("dpot", "modified-mlp", "color-mlp"),
    "ICNN + DPOT": ("dpot", ICNN, "color-icnn"),
    "ICNN + W2L": ("w2l", ICNN, "color-w2l"),
}


@table(COLOR, BOTH)
def Color(row):
    objective, arch, picture = COLOR[row]
    figures = []
    for preset, network, steps in (("paper", arch, None), ("default", arch.split("[")[0], 300)):
        run = otmap.run(objective, "color", arch=network, preset=preset, steps=steps, inverse=True)
        run.save_picture(IMAGES / f"{picture}-{preset}.jpg", dpi=70)
        figures.append(run.metrics["sliced_w2"])
    return figures


@table(["ellipse"], ["first gap", "last gap", "floor", "rank correlation with the error"])
def Gap(problem):
    from otmap.evaluation.pictures import draw_gap, save_figure

    history = otmap.run(
        "dpot[n_kappa=1]", problem, preset="paper", steps=300, track_gap=True
    ).transport.history
    save_figure(IMAGES / "gap.png", lambda figure: draw_gap(figure, history), dpi=70)
    gap = history["epsilon"]
    correlation = gap.corr(history["rel_l2"], method="spearman")
    return gap.iloc[0], gap.iloc[-1], history["epsilon_floor"].iloc[0], correlation
