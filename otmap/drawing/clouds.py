"""A source, a target and the mapped points, as a projection and marginals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = {"source": "#0072b2", "target": "#555555", "mapped": "#d55e00"}
#: Points of a side in one picture.
POINTS = 4000
_MARGINALS = 6


def draw_samples(
    figure: Figure, x: np.ndarray, y: np.ndarray, mapped: np.ndarray, columns: Sequence[str] | None
) -> None:
    """The target's leading plane before and after, and the columns that differed most."""
    levels = np.linspace(0.05, 0.95, 19)
    difference = np.abs(np.quantile(x, levels, axis=0) - np.quantile(y, levels, axis=0)).mean(0)
    shown = np.sort(np.argsort(-difference / (y.std(0) + x.std(0) + 1e-300))[:_MARGINALS])
    figure.set_size_inches(12, 3.8)
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    plane = np.linalg.svd(y - y.mean(0), full_matrices=False)[2][:2].T
    before, after = left.subplots(1, 2, sharex=True, sharey=True)
    for axis, name, points in ((before, "source", x), (after, "mapped", mapped)):
        for label, cloud in (("target", y), (name, points)):
            flat = (cloud - y.mean(0)) @ plane
            scatter(axis, flat if flat.shape[1] == 2 else _jittered(flat), label)
        axis.set(title="before" if axis is before else "after", xlabel="principal component 1")
        axis.legend(markerscale=5, frameon=False, fontsize=8)
    before.set_ylabel("principal component 2" if x.shape[1] > 1 else "jitter")
    for place, column in enumerate(shown, 1):
        axis = right.add_subplot(1 + (len(shown) > 3), min(3, len(shown)), place)
        clouds = {"target": y[:, column], "source": x[:, column], "mapped": mapped[:, column]}
        low, high = np.quantile(np.concatenate(list(clouds.values())), [0.002, 0.998])
        pad = 0.02 * (high - low) + 1e-9 * abs(high) + 1e-300
        for label, values in clouds.items():
            counts, edges = np.histogram(values, 40, (low - pad, high + pad))
            fill = label == "target"
            style = {"color": COLOURS[label], "fill": fill, "alpha": 0.3 if fill else 1.0}
            axis.stairs(counts / len(values), edges, **style)  # type: ignore[arg-type]
        name = columns[column] if columns else f"column {column + 1}"
        axis.set_title(name[:30], fontsize=9, parse_math=False)
        axis.set_yticks([])


def scatter(axis: Axes, points: np.ndarray, label: str) -> None:
    axis.scatter(
        points[:, 0], points[:, 1], s=2, linewidths=0, alpha=0.6, color=COLOURS[label], label=label
    )


def _jittered(line: np.ndarray) -> np.ndarray:
    return np.column_stack([line, np.random.default_rng(0).random(len(line))])
