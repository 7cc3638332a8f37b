"""Held-out energy distances on real cytometry data, with 30% of the cells held out."""

import itertools

import numpy as np

import otmap
from benchmarks import peers
from benchmarks.table import data_folder, table

TREATMENTS = ["icam2", "aktinhib", "g0076", "psitect", "u0126", "ly", "pma", "b2camp"]
POT_CLASSES = ["LinearTransport", "EMDTransport", "SinkhornTransport"]
DATA_SETS = ["CyTOF", "Sachs, u0126"]
SPLITS = 5


def cytof(suffix=""):
    names = (f"Person1Day{day}_baseline{suffix}.csv" for day in (1, 2))
    return [np.loadtxt(data_folder() / "cytof" / name, delimiter=",") for name in names]


def sachs():
    """The cells of the control and of each treatment."""
    import pandas as pd

    cells = pd.read_csv(data_folder() / "sachs" / "sachs.tsv", sep="\t")
    label = cells[TREATMENTS].idxmax(axis=1).where(cells[TREATMENTS].any(axis=1), "control")
    return {name: part.to_numpy() for name, part in cells.iloc[:, :11].groupby(label)}


def split(rows, rng):
    return np.split(rng.permutation(rows), [int(0.7 * len(rows))])


def distance(x, y):
    from otmap.evaluation.distances import energy_distance

    return energy_distance(x, y)


def splits(name):
    """The training and held-out parts of the source and of the target, for each seed."""
    if name == "CyTOF":
        source, target = map(np.log1p, cytof())
    else:
        source, target = (sachs()[group] for group in ("control", "u0126"))
    for rng in map(np.random.default_rng, range(SPLITS)):
        yield *split(source, rng), *split(target, rng)


@table(DATA_SETS, ["no map", "POT linear", "POT EMD", "POT Sinkhorn", "otmap fit"])
def HeldOut(name):
    figures = []
    for seed, (x, new_x, y, new_y) in enumerate(splits(name)):
        settings = [peers.pot(peer, x, y) for peer in POT_CLASSES]
        maps = [lambda points: points, *itertools.chain(*settings), otmap.fit(x, y, seed=seed)]
        figures.append([distance(move(new_x), new_y) for move in maps])
    none, linear, emd, *sinkhorn, ours = np.mean(figures, axis=0)
    print(sinkhorn)
    return none, linear, emd, np.nanmin(sinkhorn), ours


@table(DATA_SETS, ["the target's training part", "with the linear map's mean", "shuffled, 95%"])
def HeldOutFloor(name):
    from otmap.evaluation.distances import energy_test

    figures = []
    for x, new_x, y, new_y in splits(name):
        mapped = peers.pot("LinearTransport", x, y)[0](new_x)
        shuffled = energy_test(mapped, new_y, permutations=999)[1]
        shifted = y - y.mean(0) + mapped.mean(0)
        figures.append([distance(y, new_y), distance(shifted, new_y), np.quantile(shuffled, 0.95)])
    return np.mean(figures, axis=0)


@table(["identity", "gaussian", "dpot", "auto"], ["energy distance", "CD8 label agreement (%)"])
def CytofLabels(objective):
    """A mapped cell agrees if most of its 15 nearest day-2 cells have its own label."""
    from scipy.spatial import KDTree

    rng = np.random.default_rng(0)
    days = zip(cytof(), cytof("_label"), strict=True)
    (x, new_x), (y, new_y) = (
        split(np.column_stack([np.log1p(c), label]), rng) for c, label in days
    )
    mapped = new_x[:, :-1]
    if objective != "identity":
        mapped = otmap.fit(x[:, :-1], y[:, :-1], objective)(mapped)
    votes = y[KDTree(y[:, :-1]).query(mapped, 15)[1], -1].mean(1)
    return distance(mapped, new_y[:, :-1]), 100 * np.mean((votes > 0.5) == new_x[:, -1])


FIGURES = ["no map", "one conditional map", "noise floor"]


class SachsConditional:
    params = [TREATMENTS, FIGURES]
    param_names = ["treatment", "figure"]
    timeout = 1800

    def setup_cache(self):
        from otmap.evaluation.distances import energy_test

        rng = np.random.default_rng(0)
        parts = {name: split(cells, rng) for name, cells in sachs().items()}
        x, new_x = parts.pop("control")
        y = np.vstack([train for train, _ in parts.values()])
        labels = np.repeat(list(parts), [len(train) for train, _ in parts.values()])
        transport = otmap.fit(x, y, target_condition=labels)
        figures = {}
        for name, (_, new_y) in parts.items():
            after, shuffled = energy_test(transport(new_x, name), new_y, permutations=999)
            figures[name] = distance(new_x, new_y), after, float(np.quantile(shuffled, 0.95))
        return figures

    def track_figures(self, figures, treatment, figure):
        return figures[treatment][FIGURES.index(figure)]


@table(
    ["Stanford to Yale", "Yale to Stanford"],
    ["logistic", "adapted", "15 neighbours", "adapted too"],
)
def Adaptation(row):
    from sklearn.base import clone
    from sklearn.linear_model import LogisticRegression
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    from benchmarks.shifts import hipc
    from otmap.sklearn import OTMapAdapter

    rng, figures = np.random.default_rng(0), []
    source, target = (hipc(site.lower()) for site in row.split(" to "))
    source, target = (side.rows(rng.permutation(len(side.types))) for side in (source, target))
    train, seen, test = (
        source.rows(slice(10_000)),
        target.points[:10_000],
        target.rows(slice(10_000, None)),
    )
    for last in (LogisticRegression(max_iter=500), KNeighborsClassifier(15)):
        plain = make_pipeline(StandardScaler(), last)
        models = clone(plain), OTMapAdapter(plain, seen)
        figures += [100 * model.fit(*train).score(*test) for model in models]
    return figures
