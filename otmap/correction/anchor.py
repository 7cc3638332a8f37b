"""The cells that all batches are mapped to: one batch with what it lacks, or the barycenter."""

from collections.abc import Callable, Sequence

import torch

from otmap.correction.batches import Cells
from otmap.correction.fitter import ROUGH_ROWS, Fitter, Maps, moved, unshared

#: The barycenter averages the errors of the first maps away, so many batches share these steps.
_ROUGH_STEPS, _LEAST_ROUGH_STEPS = 400, 25
#: Cells without a counterpart join the anchor if they are this share of their batch.
_LEAST_NEW_SHARE = 0.01


def grown(
    fitter: Fitter, rounds: Sequence[Sequence[str]], fit: Callable[[Sequence[str], Cells], Maps]
) -> tuple[Cells, Maps]:
    """Map each round to the first batch, and to what the rounds before it alone have had."""
    anchor = fitter.batches[rounds[0][0]]
    maps: Maps = {}
    size = len(anchor)
    for names in rounds[1:]:
        maps |= fit(names, anchor)
        parts = []
        for name in names if fitter.choices.unbalanced else ():
            cells = fitter.batches[name][:ROUGH_ROWS]
            lone = cells[unshared(maps[name], cells)]
            if len(lone) >= max(10, _LEAST_NEW_SHARE * len(cells)):
                parts.append(moved(maps[name], lone[: size * len(lone) // len(cells) + 10]))
        anchor = Cells.joined([anchor, *(p[: len(p) // len(parts) + 10] for p in parts)])
    return anchor, maps


def barycenter(fitter: Fitter) -> tuple[Cells, Cells, Maps]:
    """One batch's cells at the mean of their places in all, where they were, and maps to there.

    The rough maps' errors would pass for populations, so those are matched where the cells were.
    """
    batches = fitter.batches
    names = [name for name in batches if not batches.is_small(name)] or list(batches)
    rounds = fitter.rounds(names, None) if len(names) > 1 else [names]
    steps = max(_LEAST_ROUGH_STEPS, min(fitter.steps, _ROUGH_STEPS // max(1, len(names) - 1)))
    steps = min(steps, fitter.choices.steps or steps)
    rows = fitter.rows if len(names) <= 3 else ROUGH_ROWS

    def roughly(some: Sequence[str], anchor: Cells) -> Maps:
        return fitter.fit(
            "meeting", some, anchor, rows, effort="rough", inverse=True, diagnose=False, steps=steps
        )

    origin, maps = grown(fitter, rounds, roughly)
    origin = origin[: fitter.rows]
    places = (fitter.encoded(moved(each, origin, inverse=True).points) for each in maps.values())
    mean = torch.from_numpy(sum(places, fitter.encoded(origin.points)) / len(names))
    return origin.at(fitter.coordinates.untransformed(mean).numpy()), origin, maps
