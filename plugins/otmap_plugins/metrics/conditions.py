"""Whether a map follows a continuous condition more finely than the bins that it was learnt on."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import stdtrit

from otmap import Bin, Evidence, Flag, Measurement, Metric

#: A cell is a part of a bin, with at least so many rows a side.
_CELL_ROWS, _LEAST_CELLS = 30, 4
_STANDARD_ERRORS, _CHANCE = 4.0, 0.01


class WithinBins(Metric):
    """The root mean square misfit of a column's mean or spread, in narrow ranges of the condition.

    It is in units of the column's local spread. If chance cannot explain it, it is flagged above
    `tolerance`, and so is twice that in any one range. The other metrics test a bin as a whole, in
    which such errors cancel.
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
        # The variance of a cell's misfit is at least what independent rows would give.
        least = np.tile([x.var(0) / len(x) + y.var(0) / len(y) for x, y in cells] / scales**2, 2)
        value = float((early * late).mean(0).max(initial=0) ** 0.5)
        for misfits, most, where in (
            (_typical(early, late, least), self.tolerance, "typically"),
            (_worst(early, late, least), 2 * self.tolerance, "in places"),
        ):
            if misfits.max() > most:
                is_spread, j = divmod(int(misfits.argmax()), len(misfits) // 2)
                name = repr(evidence.columns[j]) if evidence.columns else f"column {j + 1}"
                what = f"the {'spread' if is_spread else 'mean'} of {name}"
                finding = (
                    f"The map does not follow the condition closely: {what} is {where} off by "
                    f"{misfits.max():.2f} standard deviations."
                )
                cure = (
                    "Give more rows, even out a skewed condition, or fit each category by itself."
                )
                return Measurement(value, Flag("condition", finding, cure))
        return Measurement(value)


def _typical(early: np.ndarray, late: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Each figure's root mean square misfit over the cells, or 0 if chance explains it."""
    squares = (early * late).mean(0)
    variances = np.maximum(((early - late) ** 4).mean(0) / 12, 4 * (least**2).mean(0))
    errors = np.sqrt(variances / len(early))
    is_sure = squares > (_STANDARD_ERRORS + np.log10(len(squares))) * errors
    return np.sqrt(squares * is_sure)


def _worst(early: np.ndarray, late: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Each figure's largest misfit in a run of neighbouring cells that chance does not explain."""
    worst = np.zeros(early.shape[1])
    for width in (2**k for k in range((len(early) // _LEAST_CELLS).bit_length())):
        first, second, variances = (
            sliding_window_view(each, width, 0).mean(2) for each in (early, late, least / width)
        )
        misfits = np.sqrt((first * second).clip(min=0))
        inflation = (np.square(first - second) / 4 / variances.clip(min=1e-12)).mean(0).clip(min=1)
        bar = -stdtrit(len(early) / width, _CHANCE / (2 * early.size))
        worst = np.maximum(worst, (misfits * (misfits**2 > bar**2 * inflation * variances)).max(0))
    return worst


def _cells(own: Bin) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The mapped and the target points of each cell, in their order."""
    pending = [(np.arange(len(own.mapped)), np.arange(len(own.target)))]
    while pending:
        i, j = pending.pop()
        at_x, at_y = own.source_conditions[i], own.target_conditions[j]
        both = np.vstack([at_x, at_y])
        column = both.std(0).argmax()
        above = [side[:, column] > np.median(both[:, column]) for side in (at_x, at_y)]
        parts = [(i[above[0] == upper], j[above[1] == upper]) for upper in (True, False)]
        if min(len(rows) for part in parts for rows in part) >= _CELL_ROWS:
            pending += parts
        elif min(len(i), len(j)) >= _CELL_ROWS / 2:
            yield own.mapped[i], own.target[j]


def _misfits(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each half of the rows, the columns' differences in mean and then in spread."""
    found = []
    for halves in zip(np.array_split(x, 2), np.array_split(y, 2), strict=True):
        own, wanted = (np.concatenate([half.mean(0), _spread(half)]) for half in halves)
        found.append(own - wanted)
    return np.array(found)


def _spread(points: np.ndarray) -> np.ndarray:
    """The standard deviation of normal points, but from absolute ones, which outliers sway less."""
    return np.abs(points - points.mean(0)).mean(0) * (np.pi / 2) ** 0.5
