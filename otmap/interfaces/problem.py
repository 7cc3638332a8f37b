"""A transport problem to test methods on."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from otmap.interfaces.configurable import Configurable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: An `otmap.TransportMap`, which is built on the interfaces.
LearntMap = Any


class Problem(Configurable, ABC):
    """Two distributions, sampled as `(n, dim)` float64 arrays from the generator passed in.

    A conditional problem sets `condition_range`, and its methods get a number in that range;
    the others get None. Override `true_map` where the optimal map is known.
    """

    _kind = "problem"

    dim: int
    condition_range: tuple[float, float] | None = None
    #: Training points a side, over all conditions.
    samples: int = 100_000
    #: Conditions to train on, when the problem is conditional.
    conditions: int = 16
    #: The two sides hold their populations in different shares. Override `shared_part` too.
    unbalanced: bool = False

    @abstractmethod
    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray: ...

    @abstractmethod
    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray: ...

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        """The optimal map. Only evaluation calls it."""
        raise NotImplementedError(f"{type(self).__name__} has no known map")

    @property
    def has_true_map(self) -> bool:
        return type(self).true_map is not Problem.true_map

    def shared_part(self) -> "Problem":
        """The populations that both sides have, in equal shares: what a map is measured on."""
        return self

    def paper_settings(self) -> Mapping[str, Any]:
        """The published experiment's settings, for `--preset paper`.

        `samples` (a side, for each condition), `conditions` and `inverse` shape the data and
        the task. The objective reads the rest from `Task.paper`.
        """
        return {}

    def metrics(self, transport: LearntMap, rng: np.random.Generator) -> dict[str, float]:
        """Further figures that this problem is judged by."""
        return {}

    def draw(self, figure: "Figure", transport: LearntMap, rng: np.random.Generator) -> None:
        """Draw the learnt map."""
        from otmap.drawing.problems import draw_problem

        draw_problem(figure, self, transport, rng)
