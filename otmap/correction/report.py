"""One page about a correction: before and after, each marker, the populations and the verdicts."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

from otmap.correction.batches import BatchStore
from otmap.correction.learning import short_verdict, summary
from otmap.correction.reducing import Reduction, narrowed
from otmap.drawing.clouds import scatter
from otmap.drawing.page import encoded, image, page, table
from otmap.io.output.atomic import atomic_output
from otmap.samples.coordinates import Coordinates
from otmap.transport.batch_map import BatchMap

_ROWS, _ROWS_IN_ALL = 3000, 60_000
_MOST_MARKERS, _MARKERS_A_ROW, _NAMED_BATCHES = 120, 4, 24
#: Of a batch's unnamed populations that have a counterpart, the rest are summed.
_POPULATIONS = 8

#: Each batch's points on the scale of the fit, before and after.
_Samples = Mapping[str, tuple[np.ndarray, np.ndarray]]


def write_report(
    path: Path, result: BatchMap, batches: BatchStore, files: Sequence[Mapping[str, Any]] = ()
) -> None:
    if result.components is not None:
        batches = Reduction(
            batches, result.columns, result.provenance.choices, earlier=result
        ).scores
        result = narrowed(result)
    coordinates = Coordinates(result.dim, result.provenance.choices.transform, None, result.columns)

    def scaled(points: np.ndarray) -> np.ndarray:
        return coordinates.transformed(torch.from_numpy(points)).numpy()

    def both(name: str) -> tuple[np.ndarray, np.ndarray]:
        points = (
            batches[name].points[: min(_ROWS, _ROWS_IN_ALL // len(batches.sizes))].astype(float)
        )
        moved = (
            points
            if name == result.reference
            else result[name].transport(points, warn_outside=False)
        )
        return scaled(points), scaled(moved)

    samples = {name: both(name) for name in batches}
    anchor = scaled(result.anchor.numpy()[:_ROWS])
    rows = [row for row in summary(result) if row["batch"] in samples]
    goal = "their barycenter" if result.reference is None else f"the batch {result.reference}"
    if (scale := str(coordinates.transform)) != "none":
        goal += f" on the scale {scale}"
    parts = [
        f"<p>{len(rows)} batches, mapped to {escape(goal)}. The pictures and the verdicts "
        "rest on the cells that were learnt on. Click a heading to sort.</p>",
        f"<p{'' if result.passed else ' class=care'}>{escape(result.verdict)}</p>",
        _overview(rows),
        image(_together(samples, anchor), "All batches on the leading principal components"),
        "<h2>Markers</h2>",
        image(
            _markers(samples, result.columns),
            "Each marker before (above) and after (below), one line a batch",
        ),
    ]
    for row in rows:
        if (name := row["batch"]) != result.reference:
            parts += _batch(row, result[name].info.get("populations", []), samples[name], anchor)
    if files:
        counts = ("mapped", "unshared", "unmapped")
        lines = (
            [_text(f["input"]), _text(f["batch"] or ""), *(_count(f[n]) for n in counts)]
            for f in files
        )
        header = [
            "file",
            "batch",
            "cells corrected",
            "without a counterpart",
            "with missing values",
        ]
        parts += ["<h2>Files</h2>", table(header, lines)]
    with atomic_output(path) as temporary:
        temporary.write_text(page("otmap batch correction", parts), "utf-8")


def _text(text: str) -> tuple[str, Any]:
    return text, text


def _count(number: int) -> tuple[str, Any]:
    return f"{number:,}", number


def _figure(value: float | None, form: str) -> tuple[str, Any]:
    return ("-", -1) if value is None else (format(value, form), value)


def _overview(rows: Sequence[Mapping[str, Any]]) -> str:
    figures = {
        "energy distance before": ("identity", ".2g"),
        "after": ("energy_distance", ".2g"),
        "noise floor": ("noise_floor", ".2g"),
        "unshared mass": ("unshared", ".0%"),
    }
    found = [dict(row.get("diagnosis") or {}) for row in rows]
    for each in found:
        each["unshared"] = (
            None if each.get("shared_mass") is None else max(0, 1 - each["shared_mass"])
        )
    if any(each.get("agreement_before") is not None for each in found):
        figures["label agreement before"] = "agreement_before", ".1%"
        figures["label agreement after"] = "agreement_after", ".1%"
    lines = (
        [
            _text(row["batch"]),
            _count(row["cells"]),
            _text((row["objective"] or "-") + " (small batch)" * row["small"]),
            *(_figure(each.get(key), form) for key, form in figures.values()),
            _text(short_verdict(row)),
        ]
        for row, each in zip(rows, found, strict=True)
    )
    return table(["batch", "cells", "map", *figures, "verdict"], lines)


def _batch(
    row: Mapping[str, Any],
    populations: Sequence[Mapping[str, Any]],
    sample: tuple[np.ndarray, np.ndarray],
    anchor: np.ndarray,
) -> list[str]:
    figure = Figure((6.4, 3.2), layout="constrained")
    flat = _plane(anchor)
    for axis, title, points in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), ("source", "mapped"), sample, strict=True
    ):
        scatter(axis, flat(anchor), "target")
        scatter(axis, flat(points), title)
        axis.set(title="before" if title == "source" else "after", xticks=[], yticks=[])
    lines = [
        [
            _text(each["label"] or f"({number})"),
            _figure(each["source"], ".1%"),
            _figure(each["target"], ".1%"),
            _text("yes" if each["counterpart"] else "no"),
        ]
        for number, each in enumerate(populations, 1)
        if number <= _POPULATIONS or not _is_plain(each)
    ]
    if rest := list(filter(_is_plain, populations[_POPULATIONS:])):
        sums = (_figure(sum(each[side] for each in rest), ".1%") for side in ("source", "target"))
        lines.append([_text(f"{len(rest)} smaller"), *sums, _text("yes")])
    shares = table(["population", "in this batch", "in the others", "counterpart"], lines)
    care = "" if row["passed"] else " class=care"
    return [
        f"<section><h2>{escape(row['batch'])}</h2><p{care}>{escape(row['verdict'])}</p>",
        f"<div class=gallery>{image(encoded(figure), 'The anchor is grey')}",
        f"<div>{shares if lines else ''}</div></div></section>",
    ]


def _is_plain(population: Mapping[str, Any]) -> bool:
    return population["counterpart"] and not population["label"]


def _plane(anchor: np.ndarray) -> Any:
    centre = anchor.mean(0)
    axes = np.linalg.svd(anchor - centre, full_matrices=False)[2][:2].T

    def flat(points: np.ndarray) -> np.ndarray:
        jitter = np.random.default_rng(0).random(len(points))
        return np.column_stack([(points - centre) @ axes, jitter])[:, :2]

    return flat


def _colours(samples: _Samples) -> np.ndarray:
    return colormaps["tab10" if len(samples) <= 10 else "tab20"](np.arange(len(samples)) % 20)


def _together(samples: _Samples, anchor: np.ndarray) -> str:
    figure = Figure((12, 5), layout="constrained")
    flat, colours = _plane(anchor), _colours(samples)
    owners = np.repeat(np.arange(len(samples)), [len(before) for before, _ in samples.values()])
    order = np.random.default_rng(0).permutation(len(owners))[:20_000]
    for k, axis in enumerate(figure.subplots(1, 2, sharex=True, sharey=True)):
        points = flat(np.vstack([sides[k] for sides in samples.values()])[order])
        axis.scatter(*points.T, s=3, c=colours[owners[order]], linewidths=0)
        axis.set(title=("before", "after")[k], xticks=[], yticks=[])
    if len(samples) <= _NAMED_BATCHES:
        dots = [axis.scatter([], [], color=colour) for colour in colours]
        names = [name[:30].replace("$", r"\$") for name in samples]
        figure.legend(dots, names, loc="outside right upper", frameon=False, fontsize=8)
    return encoded(figure)


def _markers(samples: _Samples, columns: Sequence[str] | None) -> str:
    dim = min(next(iter(samples.values()))[0].shape[1], _MOST_MARKERS)
    lines = -(-dim // _MARKERS_A_ROW)
    # Laid out by hand: the automatic layout takes seconds for this many axes.
    figure = Figure((12, 2.0 * lines))
    for j in range(dim):
        line, place = divmod(j, _MARKERS_A_ROW)
        box = (
            (place + 0.05) / _MARKERS_A_ROW,
            1 - (line + 0.86) / lines,
            0.9 / _MARKERS_A_ROW,
            0.72 / lines,
        )
        axis = figure.add_axes(box)
        values = [side[:, j] for sides in samples.values() for side in sides]
        low, high = np.quantile(np.concatenate(values), [0.002, 0.998])
        edges = np.linspace(low, high if high > low else low + 1, 41)
        # Roots of the counts, so that a spike of zeros leaves the rest visible.
        heights = np.sqrt([np.histogram(each, edges)[0] / len(each) for each in values])
        heights = 0.95 * heights / heights.max() + np.tile([1, 0], len(samples))[:, None]
        axis.set_prop_cycle(color=np.repeat(_colours(samples), 2, axis=0))
        axis.plot((edges[1:] + edges[:-1]) / 2, heights.T, linewidth=0.8)
        axis.set_title(
            columns[j][:30] if columns else f"column {j + 1}", fontsize=9, parse_math=False
        )
        axis.set_yticks([])
        axis.tick_params(labelsize=7)
        axis.spines[["left", "top", "right"]].set_visible(False)
    return encoded(figure)
