"""The cells that all batches are mapped to: one batch with what it lacks, or the barycenter."""

from collections.abc import Callable, Sequence

from otmap import Cells
from otmap_plugins.correctors.pairwise.fitter import ROUGH_ROWS, Fitter, Maps, moved, unshared

#: The barycenter averages the errors of the first maps away, so many batches share these steps.
_ROUGH_STEPS, _LEAST_ROUGH_STEPS = 400, 25
#: Cells without a counterpart join the anchor if they are this share of their batch.
_LEAST_NEW_SHARE = 0.01


def grown(
    fitter: Fitter, rounds: Sequence[Sequence[str]], fit: Callable[[Sequence[str], Cells], Maps]
) -> tuple[Cells, Maps]:
    """Map each round to the first batch, and to what the rounds before it alone have had."""
    anchor = fitter.experiment.cells(rounds[0][0])
    maps: Maps = {}
    size = len(anchor)
    for names in rounds[1:]:
        maps |= fit(names, anchor)
        additions = []
        for name in names if fitter.settings.unbalanced else ():
            cells = fitter.experiment.cells(name)[:ROUGH_ROWS]
            lone = cells[unshared(maps[name], cells)]
            if len(lone) >= max(10, _LEAST_NEW_SHARE * len(cells)):
                additions.append(moved(maps[name], lone[: size * len(lone) // len(cells) + 10]))
        anchor = Cells.joined([anchor, *(p[: len(p) // len(additions) + 10] for p in additions)])
    return anchor, maps


def barycenter(fitter: Fitter) -> tuple[Cells, Cells, Maps]:
    """One batch's cells at the mean of their places in all, where they were, and maps to there.

    The rough maps' errors would pass for populations, so those are matched where the cells were.
    """
    experiment = fitter.experiment
    names = [name for name in experiment.batches if not fitter.is_small(name)]
    names = names or list(experiment.batches)
    rounds = fitter.rounds(names, None) if len(names) > 1 else [names]
    steps = max(_LEAST_ROUGH_STEPS, min(fitter.steps, _ROUGH_STEPS // max(1, len(names) - 1)))
    steps = min(steps, fitter.settings.steps or steps)
    rows = fitter.rows if len(names) <= 3 else ROUGH_ROWS

    def roughly(some: Sequence[str], anchor: Cells) -> Maps:
        return fitter.fit(
            "meeting", some, anchor, rows, effort="rough", inverse=True, validate=False, steps=steps
        )

    origin, maps = grown(fitter, rounds, roughly)
    origin = origin[: fitter.rows]
    places = (moved(each, origin, inverse=True).points for each in maps.values())
    total = sum(map(experiment.transformed, places), experiment.transformed(origin.points))
    return origin.at(experiment.untransformed(total / len(names))), origin, maps
