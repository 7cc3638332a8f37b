"""The distance left within cell types when their shares differ, beside Harmony and cyCombine."""

import numpy as np

import otmap
from benchmarks import batch_peers
from benchmarks.shifts import CASES, case, hipc, left_within_types
from benchmarks.table import data_folder, table

SEEDS = range(3)
BRIEF = {"objective": "semidual", "steps": 250}


def left(x, y, seed, **options):
    transport = otmap.fit(x.points, y.points, seed=seed, **options)
    return left_within_types(x, y, transport(x.points)), transport.diagnosis


@table(CASES, ["otmap fit --unbalanced", "its worst seed"])
def Unbalanced(name):
    figures = [left(*case(name, seed), seed, unbalanced=True)[0] for seed in SEEDS]
    return np.mean(figures), max(figures)


@table(CASES, ["Harmony", "cyCombine"])
def Peers(name):
    def best(settings):
        figures = []
        for x, y in (case(name, seed) for seed in SEEDS):
            moved = [correct([x.points, y.points]) for correct in settings]
            figures.append([left_within_types(x, y, *sides) for sides in moved])
        print(np.mean(figures, axis=0))
        return np.nanmin(np.mean(figures, axis=0))

    return best(batch_peers.HARMONY), best(batch_peers.CYCOMBINE)


@table(CASES, ["balanced", "seeds flagged for mixing", "unbalanced", "with labels"])
def Variants(name):
    figures = []
    for seed in SEEDS:
        x, y = case(name, seed)
        balanced, diagnosis = left(x, y, seed, **BRIEF)
        labels = {"source_labels": x.types, "target_labels": y.types}
        others = [left(x, y, seed, **BRIEF, **how)[0] for how in ({"unbalanced": True}, labels)]
        figures.append([balanced, len(SEEDS) * ("mixing" in diagnosis.flags), *others])
    return np.mean(figures, axis=0)


@table(["hipc"], ["networks kept of 10", "least lead (standard errors)"])
def Steadiness(row):
    x, y = hipc("stanford"), hipc("yale")
    fits = [otmap.fit(x.points, y.points, seed=seed).info for seed in range(10)]
    best = [min(info["selection"]["tried"], key=lambda trial: trial["score"]) for info in fits]
    leads = [-trial["score"] / (trial["score_error"] or 1) for trial in best]
    return sum(info["steps"] > 0 for info in fits), min(leads)


RAIN = {
    "no bounds": {"bounds": None},
    "otmap fit": {},
    "quantile": {"objective": "quantile"},
}


@table(RAIN, ["negative rain (%)", "dry days (%)", "observed (%)", "KS of rain", "energy distance"])
def Climate(row):
    """Fitted on 1950 to 1979, and judged on the next thirty years."""
    import pandas as pd
    from scipy.stats import ks_2samp

    from otmap.toolkit import energy_distance

    model, observed = (
        pd.read_csv(data_folder() / "climate" / f"vancouver-{name}.csv", index_col="year").dropna()
        for name in ("model", "observed")
    )
    figures, truth = [], observed.loc[1980:]
    for seed in SEEDS:
        options = {"scale": "standard", "seed": seed, **RAIN[row]}
        mapped = otmap.fit(model.loc[:1979], observed.loc[:1979], **options)(model.loc[1980:])
        shares = [100 * np.mean(days) for days in (mapped.pr < 0, mapped.pr == 0, truth.pr == 0)]
        distance = energy_distance(mapped / truth.std(), truth / truth.std())
        figures.append([*shares, ks_2samp(mapped.pr, truth.pr).statistic, distance])
    return np.mean(figures, axis=0)
