"""One batch as the model sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otmap_plugins.mixture.components import monomials


@dataclass(frozen=True)
class Sample:
    """Points of equal weight in random order, in the coordinates of a `View`."""

    points: np.ndarray
    #: Each point's label as a number, or -1 for none.
    labels: np.ndarray
    #: Further coordinates that no move changes, so that batches are compared where they agree.
    covariates: np.ndarray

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
    def terms(self) -> np.ndarray:
        """The monomials about `centre`, where single precision is enough for them."""
        return monomials(self.joint - self.centre)
