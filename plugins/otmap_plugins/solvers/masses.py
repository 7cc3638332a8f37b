"""Weights as whole numbers, so that a plan's sums are exact and leave no slivers."""

import math
from typing import NamedTuple

import numpy as np

_TOTAL = 2**60
#: Weights are counts if each is this near a whole multiple of the least.
_COUNT_ERROR = 1e-15


class Masses(NamedTuple):
    """Both sides have the same sum."""

    a: np.ndarray
    b: np.ndarray
    #: A bound on the units by which they miss the weights' own proportions, all together.
    error: int

    @property
    def total(self) -> int:
        return int(self.a.sum())

    @property
    def is_assignment(self) -> bool:
        """Whether the sides have equally many points, all of one weight."""
        return len(self.a) == len(self.b) == self.total

    def turned(self) -> "Masses":
        return Masses(self.b, self.a, self.error)


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    mass: np.ndarray


def whole_masses(a: np.ndarray, b: np.ndarray) -> Masses:
    first, second = _counts(a), _counts(b)
    if first is not None and second is not None:
        own, other = int(first.sum()), int(second.sum())
        if (total := math.lcm(own, other)) <= _TOTAL:
            return Masses(first * (total // own), second * (total // other), 0)
    first, second = (np.maximum(np.rint(w * _TOTAL), 1).astype(np.int64) for w in (a, b))
    surplus = int(first.sum() - second.sum())
    short = second if surplus > 0 else first
    short[short.argmax()] += abs(surplus)
    return Masses(first, second, 2048 + abs(surplus) + len(a) + len(b))


def _counts(weights: np.ndarray) -> np.ndarray | None:
    if (least := weights.min()) >= (1 - 1e-15) * weights.max():
        return np.ones(len(weights), np.int64)
    if least < 1e-12:
        return None
    ratios = weights / least
    counts = np.rint(ratios)
    return (
        counts.astype(np.int64) if (abs(ratios - counts) <= _COUNT_ERROR * counts).all() else None
    )


def staircase(a: np.ndarray, b: np.ndarray) -> Entries:
    """The plan that keeps both sides in order."""
    first, second = a.cumsum(), b.cumsum()
    ends = np.concatenate([first, second])
    order = ends.argsort(kind="stable")
    mass, from_first = np.diff(ends[order], prepend=0), order < len(a)
    rows, kept = from_first.cumsum() - from_first, mass.nonzero()[0]
    return Entries(rows[kept], kept - rows[kept], mass[kept])


def shared_out(plan: Entries, a: np.ndarray, b: np.ndarray, *sets: np.ndarray | None) -> Entries:
    """A plan between sets of points, as one between the points. None leaves a side as it is."""
    for masses, membership in zip((a, b), sets, strict=True):
        if membership is not None:
            points, entries = membership.argsort(kind="stable"), plan.rows.argsort(kind="stable")
            i, k, mass = staircase(_as_placed(masses, membership, points, plan), plan.mass[entries])
            plan = Entries(points[i], plan.columns[entries[k]], mass)
        plan = Entries(plan.columns, plan.rows, plan.mass)
    return plan


def _as_placed(
    masses: np.ndarray, membership: np.ndarray, order: np.ndarray, plan: Entries
) -> np.ndarray:
    """The masses in `order`. The sliver that a plan left of a set is taken from its heaviest."""
    left = np.zeros(membership.max() + 1, np.int64)
    np.add.at(left, membership, masses)
    np.subtract.at(left, plan.rows, plan.mass)
    ordered, sets = masses[order], membership[order]
    for short in left.nonzero()[0]:
        members = ordered[slice(*sets.searchsorted([short, short + 1]))]
        members[members.argmax()] -= left[short]
        if members.min() < 0:  # all of them are slivers
            members[:] = [members.sum(), *[0] * (len(members) - 1)]
    return ordered
