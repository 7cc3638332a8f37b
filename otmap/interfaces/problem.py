"""A transport problem to test methods on."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from otmap.interfaces.configurable import Configurable
from otmap.interfaces.cost import Cost

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: An `otmap.TransportMap`, which is built on the interfaces.
LearntMap = Any


class Problem(Configurable, ABC):
    """Two distributions, sampled as `(n, dim)` float64 arrays from the generator passed in.

    A conditional problem sets `condition_range`, and its methods get a number in that range;
    the others get None. Override `true_map` where the optimal map is known, or `true_draws`
    where a known plan sends a point to many places.

    Attributes:
        dim: The number of columns. It must be set.
        condition_range: The lowest and highest condition, or None.
        samples: Training points a side, over all conditions.
        conditions: How many conditions to train on, if the problem is conditional.
        unbalanced: Whether the sides' populations differ in share. Override `shared_part` too.
        is_finite: Whether it has just `samples` training points. Override `for_evaluation` too.
        cost: The cost that `true_map` is optimal for, as a spec or an instance. A run takes it by
            default, and under any other it has no true map. None leaves the cost to the run.
        uses_global_generator: As for `Objective`.

    Examples:
        >>> import otmap
        >>> class Shift(otmap.Problem):
        ...     dim = 2
        ...     def sample_source(self, n, rng, condition=None): return rng.random((n, 2))
        ...     def sample_target(self, n, rng, condition=None): return rng.random((n, 2)) + 1
        >>> result = otmap.run("gaussian", Shift(), samples=300, eval_points=64)
    """

    _kind = "problem"

    dim: int
    condition_range: tuple[float, float] | None = None
    samples: int = 100_000
    conditions: int = 16
    unbalanced: bool = False
    is_finite: bool = False
    cost: str | Cost | None = None

    @abstractmethod
    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        """Draw `n` source points under `condition`, with random numbers from `rng` alone."""

    @abstractmethod
    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        """Draw `n` target points under `condition`, with random numbers from `rng` alone."""

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        """The optimal map's images of `x` under `condition`. Only evaluation calls it."""
        raise NotImplementedError(f"{type(self).__name__} has no known map")

    @property
    def has_true_map(self) -> bool:
        """Whether the subclass overrides `true_map`."""
        return type(self).true_map is not Problem.true_map

    def true_draws(
        self, x: np.ndarray, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        """For each point `x`, a target from the true plan under `condition`, drawn with `rng`."""
        raise NotImplementedError(f"{type(self).__name__} has no known plan")

    @property
    def has_true_plan(self) -> bool:
        """Whether the subclass overrides `true_draws`."""
        return type(self).true_draws is not Problem.true_draws

    def shared_part(self) -> "Problem":
        """The populations that both sides have, in equal shares: what a map is measured on."""
        return self

    def for_evaluation(self) -> "Problem":
        """What a map is measured on. A problem that can draw fresh points gives itself."""
        return self

    def for_tuning(self) -> "Problem":
        """What a suite tunes methods on. It must not draw the points of `for_evaluation`."""
        return self

    def coordinate_options(self) -> Mapping[str, Any]:
        """Any `columns`, `transform` and `scale`, as for `otmap.fit`.

        Methods are trained and measured in those coordinates. Their maps take the problem's points.
        """
        return {}

    def data_digest(self) -> str:
        """Text that changes with any data that it reads, so that a suite reuses no stale result."""
        return ""

    def paper_settings(self) -> Mapping[str, Any]:
        """The published experiment's settings, for `--preset paper`.

        `samples` (a side, for each condition), `conditions` and `inverse` shape the data and
        the task. The objective reads the rest from `Task.paper`.
        """
        return {}

    def metrics(self, transport: LearntMap, rng: np.random.Generator) -> dict[str, float]:
        """Further figures by which to judge the learnt map `transport`. Sample with `rng`."""
        return {}

    def draw(self, figure: "Figure", transport: LearntMap, rng: np.random.Generator) -> None:
        """Draw the learnt map `transport` on a Matplotlib `figure`. Sample with `rng`."""
        from otmap.drawing.problems import draw_problem

        draw_problem(figure, self, transport, rng)
