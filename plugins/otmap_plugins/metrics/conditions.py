"""Whether a map follows a continuous condition more finely than the bins that it was learnt on."""

from collections.abc import Iterator

import numpy as np

from otmap import Bin, Evidence, Flag, Measurement, Metric

#: A cell is a part of a bin, with at least so many rows a side.
_CELL_ROWS, _LEAST_CELLS = 30, 4
_STANDARD_ERRORS = 4.0


class WithinBins(Metric):
    """The root mean square misfit of a column's mean or spread, in narrow ranges of the condition.

    It is in units of the column's local spread, and flagged above `tolerance` if chance cannot
    explain it. The other metrics test a bin as a whole, in which such errors cancel.
    """

    def __init__(self, tolerance: float = 0.25) -> None:
        self.tolerance = tolerance

    def measure(self, evidence: Evidence) -> Measurement | None:
        cells = [cell for case in evidence.cases if case.bin for cell in _cells(case.bin)]
        if len(cells) < _LEAST_CELLS or evidence.unbalanced or not evidence.cost.flat:
            return None
        variances = np.array([(x.var(0) + y.var(0)) / 2 for x, y in cells])
        # Where a column hardly varies, as sunshine in the polar night, its usual spread counts.
        scales = np.sqrt((variances + variances.mean(0)) / 2)
        scales[scales <= 1e-6 * np.abs(evidence.target).max(0)] = np.inf
        halves = np.array([_misfits(*cell) for cell in cells]) / np.tile(scales, 2)[:, None]
        # A cell's earlier and later rows share its true misfit but not their noise, even in a
        # time series. So their product estimates its square, and their difference the noise.
        early, late = halves[:, 0], halves[:, 1]
        squares = (early * late).mean(0)
        errors = np.sqrt(((early - late) ** 4).mean(0) / 12 / len(halves))
        sure = np.where(squares > (_STANDARD_ERRORS + np.log10(len(squares))) * errors, squares, 0)
        flag = None
        if sure.max() > self.tolerance**2:
            is_spread, j = divmod(int(sure.argmax()), len(squares) // 2)
            name = repr(evidence.columns[j]) if evidence.columns else f"column {j + 1}"
            what = f"the {'spread' if is_spread else 'mean'} of {name}"
            flag = Flag(
                "condition",
                f"The map does not follow the condition closely: {what} is typically off by "
                f"{sure.max() ** 0.5:.2f} standard deviations.",
                "Give more rows, even out a skewed condition, or fit each category by itself.",
            )
        return Measurement(float(squares.max(initial=0) ** 0.5), flag)


def _cells(own: Bin) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The mapped and the target points of each cell, in their order."""
    pending = [(np.arange(len(own.mapped)), np.arange(len(own.target)))]
    while pending:
        i, j = pending.pop()
        at_x, at_y = own.source_conditions[i], own.target_conditions[j]
        both = np.vstack([at_x, at_y])
        column = both.std(0).argmax()
        above = [side[:, column] > np.median(both[:, column]) for side in (at_x, at_y)]
        parts = [(i[above[0] == upper], j[above[1] == upper]) for upper in (False, True)]
        if min(len(rows) for part in parts for rows in part) >= _CELL_ROWS:
            pending += parts
        elif min(len(i), len(j)) >= _CELL_ROWS / 2:
            yield own.mapped[i], own.target[j]


def _misfits(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each half of the rows, the columns' differences in mean and then in spread."""
    found = []
    for halves in zip(np.array_split(x, 2), np.array_split(y, 2), strict=True):
        own, wanted = (np.concatenate([half.mean(0), half.std(0)]) for half in halves)
        found.append(own - wanted)
    return np.array(found)
