"""One batch as the model sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from otmap import Cells
from otmap_plugins.mixture.components import monomials
from otmap_plugins.mixture.view import View

#: Rare populations give any column tails this heavy, and their components take care of those.
_USUAL_TAILS = 4


@dataclass(frozen=True)
class Sample:
    """Points of equal weight in random order, in the coordinates of a `View`."""

    points: np.ndarray
    #: Each point's label as a number, or -1 for none.
    labels: np.ndarray
    #: Further coordinates that no move changes, so that batches are compared where they agree.
    covariates: np.ndarray

    @classmethod
    def of_batches(cls, batches: Sequence[Cells], view: View) -> list[Self]:
        names = label_names(batches)
        return [
            cls(
                view(cells.points),
                np.where(cells.labels == "", -1, np.searchsorted(names, cells.labels)),
                cells.covariates,
            )
            for cells in batches
        ]

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def joint(self) -> np.ndarray:
        return np.hstack([self.points, self.covariates])

    @cached_property
    def centre(self) -> np.ndarray:
        return self.joint.mean(0)

    @cached_property
    def powers(self) -> np.ndarray:
        return powers(self.points)

    @cached_property
    def spikes(self) -> np.ndarray:
        """For each column, the share of the points that repeat its lowest or its highest value."""
        ends = self.points.min(0), self.points.max(0)
        return (np.maximum(*((self.points == end).sum(0) for end in ends)) - 1) / len(self)

    @cached_property
    def terms(self) -> np.ndarray:
        """The monomials about `centre`, where single precision is enough for them."""
        return monomials(self.joint - self.centre)


def label_names(batches: Sequence[Cells]) -> np.ndarray:
    return np.setdiff1d(np.concatenate([cells.labels for cells in batches]), "")


def powers(points: np.ndarray) -> np.ndarray:
    """For each column, the sums of the powers 0, 2 and 4 of its deviations."""
    squares = np.square(points - points.mean(0))
    return np.array(
        [np.full(points.shape[1], len(points)), squares.sum(0), np.square(squares).sum(0)]
    )


def tails(batches: Sequence[np.ndarray]) -> np.ndarray:
    """From the batches' `powers`: how much noisier each column's spread is than a normal one's."""
    count, second, fourth = np.sum(batches, axis=0)
    return np.maximum((count * fourth / (second**2 + 1e-30) - 1) / 2 / _USUAL_TAILS, 1)
