"""Steps that the exact solvers share."""

from typing import Any

import numpy as np

from otmap_plugins.solvers.certificate import ROUNDING
from otmap_plugins.solvers.masses import Entries

#: A point is a far outlier beyond this many usual distances, and is drawn in to the second figure.
_FAR, _DRAWN_IN = 1e5, 30.0
_VALUES_AT_ONCE = 2**20


class Standardised:
    """Both clouds, centred and of unit size. That changes no optimal plan."""

    def __init__(self, x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        self.given = x, y
        (self.x, x_size, x_mean), (self.y, y_size, y_mean) = _unit(x, a), _unit(y, b)
        self._sizes, self._shift = (x_size, y_size), (x[0] - y[0]) + (x_mean - y_mean)
        #: Rounding moved the unit clouds' points by at most this root mean square.
        self._blur = ROUNDING * (6 + float(np.linalg.norm(self.x[0]) + np.linalg.norm(self.y[0])))

    def gap(self, excess: float, cost: float, unit_cost: float = 2.0) -> float:
        """An excess cost between the unit clouds, as a share of the cost between the given ones."""
        # By the triangle inequality, the blur changes any plan's root cost by no more than itself.
        excess += 2 * self._blur * ((2 * unit_cost) ** 0.5 + self._blur)
        return relative_gap(excess * self._sizes[0] * self._sizes[1], cost)

    def potentials(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return given_potentials((f, g), (self.x, self.y), self._sizes, self._shift)


def middle(values: np.ndarray) -> float:
    """About the median, for a tenth of NumPy's overhead."""
    some = np.sort(values[:: 1 + len(values) // 256])
    return float(some[len(some) // 2])


def relative_gap(excess: float, cost: float) -> float:
    """With room for the rounding of the plan's own masses. A bound that is NaN proves nothing."""
    return float(min(1.0, excess / cost + 16 * ROUNDING)) if cost else 0.0


def given_potentials(potentials: Any, units: Any, sizes: Any, shift: Any) -> tuple[Any, Any]:
    """Those of two clouds, from those of their `units`. `shift` is between their centres."""
    (f, g), (x, y), (own, other) = potentials, units, sizes
    return (
        own * (other * f + (own - other) * (x * x).sum(1) / 2 + x @ shift) + shift @ shift / 2,
        other * (own * g + (other - own) * (y * y).sum(1) / 2 - y @ shift),
    )


def _unit(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    # Measured from one of them, equal points are exactly 0.
    centred = points - points[0]
    centred -= (mean := np.einsum("i,ij->j", weights, centred))
    largest = float(max(centred.max(), -centred.min())) or 1.0
    centred /= largest
    size = float(np.sqrt(np.einsum("i,ij,ij->", weights, centred, centred))) or 1.0
    centred /= size
    return centred, size * largest, mean


def tamed(
    x: np.ndarray, y: np.ndarray, always: bool = False
) -> tuple[np.ndarray, np.ndarray] | None:
    """The clouds with their far outliers drawn in; None if they have none."""
    boxes, wide = [], always
    for points in (x, y):
        some = np.sort(points[:: 1 + len(points) // 63], axis=0)
        centre = some[len(some) // 2]
        steps = np.sort(abs(some - centre).max(1))
        steps = steps[steps > 0]
        usual = steps[len(steps) // 2] if len(steps) else np.inf
        wide = wide or max(points.max() - centre.max(), centre.min() - points.min()) > _FAR * usual
        boxes.append((centre - _DRAWN_IN * usual, centre + _DRAWN_IN * usual))
    return (x.clip(*boxes[0]), y.clip(*boxes[1])) if wide else None


def entry_costs(x: np.ndarray, y: np.ndarray, plan: Entries) -> np.ndarray:
    costs, size = np.empty(len(plan.rows)), 1 + _VALUES_AT_ONCE // x.shape[1]
    for part in (slice(start, start + size) for start in range(0, len(costs), size)):
        steps = x.take(plan.rows[part], 0) - y.take(plan.columns[part], 0)
        costs[part] = np.einsum("ij,ij->i", steps, steps) / 2
    return costs


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and each row's set."""
    if len(np.unique(points[:, 0])) == len(points):
        return np.arange(len(points)), np.arange(len(points))
    whole = np.ascontiguousarray(points + 0.0).view(f"V{8 * points.shape[1]}")[:, 0]
    return np.unique(whole, return_index=True, return_inverse=True)[1:]


def north_west_corner(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The plan that keeps both sides in order, as rows, columns and masses."""
    first, second = (np.cumsum(weights, dtype=np.longdouble) for weights in (a, b))
    first, second = first / first[-1], second / second[-1]
    ends = np.sort(np.concatenate([first, second]))
    mass = np.diff(ends, prepend=0).astype(np.float64)
    rows, columns = np.searchsorted(first, ends), np.searchsorted(second, ends)
    # Two ends that differ only by rounding leave a sliver between them.
    kept = mass > 1e-11 * np.minimum(a[rows], b[columns])
    return rows[kept], columns[kept], mass[kept]
