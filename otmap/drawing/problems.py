"""A problem's samples under a learnt map. Both are taken by their methods, not their classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from otmap.drawing.clouds import COLOURS, POINTS, draw_samples, scatter

_GRID_LINES = 15
_PATHS, _FANS, _DRAWS_A_FAN, _TIMES = 150, 3, 30, 17


def draw_problem(figure: Figure, problem: Any, transport: Any, rng: np.random.Generator) -> None:
    """In the plane, the points and the deformed grid; otherwise, marginals and a projection."""
    conditions: Sequence[float | None] = [None]
    if problem.condition_range is not None:
        conditions = np.interp([0.2, 0.8], [0, 1], problem.condition_range).tolist()
    if problem.dim != 2:
        x = problem.sample_source(POINTS, rng, conditions[0])
        y = problem.sample_target(POINTS, rng, conditions[0])
        draw_samples(figure, x, y, _images(transport, x, conditions[0], rng), transport.columns)
        return
    panels = 4 + problem.has_true_map + transport.has_inverse + transport.has_path
    figure.set_size_inches(2.4 * panels, 2.6 * len(conditions) + 0.5)
    rows = figure.subplots(len(conditions), panels, squeeze=False, sharex=True, sharey=True)
    for axes, condition in zip(rows, conditions, strict=True):
        _draw_plane(list(axes), problem, transport, condition, rng)


def _draw_plane(
    axes: list[Axes],
    problem: Any,
    transport: Any,
    condition: float | None,
    rng: np.random.Generator,
) -> None:
    x, y = (draw(POINTS, rng, condition) for draw in (problem.sample_source, problem.sample_target))
    for axis in axes:
        axis.set_aspect("equal")
    axes[0].set_ylabel("" if condition is None else f"condition {condition:.2g}")
    mapped = _images(transport, x, condition, rng)
    for label, cloud in (("source", x), ("target", y), ("mapped", mapped)):
        scatter(axes[0], cloud, label)
        axes.pop(0).set_title(label)
    if transport.has_inverse:
        scatter(axes[0], _images(transport, y, condition, rng, inverse=True), "source")
        axes.pop(0).set_title("target, mapped back")
    if transport.has_path:
        scatter(axes[0], y, "target")
        _draw_paths(axes.pop(0), transport, x, condition, int(rng.integers(2**32)))
    lines, outside = _grid(x)
    grids = {"learnt grid": (transport(lines, condition), "mapped")}
    if problem.has_true_map:
        grids["true grid"] = (problem.true_map(lines, condition), "target")
    for axis, (title, (points, colour)) in zip(axes, grids.items(), strict=True):
        curves = np.where(outside[:, None], np.nan, points).reshape(2 * _GRID_LINES, -1, 2)
        # A line breaks where it crosses the seam of a periodic column.
        curves[:, 1:][(np.abs(np.diff(curves, axis=1)) > np.ptp(points, axis=0) / 2).any(2)] = (
            np.nan
        )
        axis.plot(curves[..., 0].T, curves[..., 1].T, color=COLOURS[colour], linewidth=0.7)
        axis.set_title(title)


def _images(
    transport: Any,
    points: np.ndarray,
    condition: float | None,
    rng: np.random.Generator,
    inverse: bool = False,
) -> np.ndarray:
    if transport.can_draw:
        return transport.sample(points, condition, seed=int(rng.integers(2**32)), inverse=inverse)
    return (transport.inverse if inverse else transport)(points, condition)


def _draw_paths(
    axis: Axes, transport: Any, x: np.ndarray, condition: float | None, seed: int
) -> None:
    """The paths of many points or, if the map draws, a fan of paths from each of a few."""
    draw = transport.can_draw
    starts = x[:_FANS].repeat(_DRAWS_A_FAN, 0) if draw else x[:_PATHS]
    times = np.linspace(0, 1, _TIMES)
    paths = np.stack(
        [transport.interpolate(starts, t, condition, draw=draw, seed=seed) for t in times]
    )
    for k, fan in enumerate(np.split(paths, _FANS if draw else 1, axis=1)):
        colour = ("#d55e00", "#009e73", "#cc79a7")[k]
        axis.plot(fan[..., 0], fan[..., 1], color=colour, linewidth=0.5, alpha=0.8)
    axis.scatter(starts[:, 0], starts[:, 1], s=5, color=COLOURS["source"], zorder=3)
    axis.set_title("fans of draws" if draw else "paths")


def _grid(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points along the lines of a grid over the source, and which lie off its support."""
    across, along = np.meshgrid(
        np.linspace(0, 1, _GRID_LINES), np.linspace(0, 1, 200), indexing="ij"
    )
    unit = np.column_stack([across.ravel(), along.ravel()])
    lines = x.min(0) + np.vstack([unit, unit[:, ::-1]]) * np.ptp(x, axis=0)
    tree = KDTree(x)
    reach = 1.5 * np.quantile(tree.query(x, 2)[0][:, 1], 0.99)
    return lines, tree.query(lines)[0] > reach
