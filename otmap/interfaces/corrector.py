"""The interface of correctors, which remove the differences between an experiment's batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch

from otmap.interfaces.balancer import Population
from otmap.interfaces.configurable import Configurable
from otmap.interfaces.map import Map

_CHUNK_ROWS = 2048


@dataclass(frozen=True)
class Cells:
    """Cells in random order, so that the first n are a random sample. Index it like an array.

    Attributes:
        points: Their values after the user's transform and scaling, one cell a row.
        labels: Each cell's label as text, or "" for none.
        covariates: What is known of each cell and must be kept, in columns of about unit variance.
            A category has a column of its own. Without covariates there are no columns.
    """

    points: np.ndarray
    labels: np.ndarray
    covariates: np.ndarray

    @classmethod
    def joined(cls, groups: Sequence["Cells"]) -> Self:
        """The cells of all the groups, shuffled together."""
        parts = zip(*(vars(group).values() for group in groups), strict=True)
        cells = cls(*map(np.concatenate, parts))
        return cells[np.random.default_rng(0).permutation(len(cells))]

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return type(self)(self.points[rows], self.labels[rows], self.covariates[rows])

    def at(self, points: np.ndarray) -> Self:
        """The same cells, moved to other places."""
        return type(self)(points, self.labels, self.covariates)

    def moved(self, network: Map | None) -> Self:
        """The same cells, where `network` takes them. With None they stay."""
        if network is None:
            return self
        with torch.no_grad():
            parts = torch.from_numpy(self.points).split(_CHUNK_ROWS)
            return self.at(torch.cat([network(part) for part in parts]).double().numpy())


@dataclass(frozen=True)
class CorrectionSettings:
    """The user's choices for a correction. They are the arguments of `otmap.correct`."""

    objective: str | None = None
    steps: int | None = None
    transform: str | None = None
    scale: str | None = None
    bounds: Any = "auto"
    unbalanced: bool = True
    resolution: float = 1.0
    seed: int = 0
    corrector: str = "auto"
    balancer: str | None = None
    metrics: Sequence[str] = ()
    components: int | str | None = "auto"


@dataclass(frozen=True)
class FitRequest:
    """One fit for `Experiment.fit`. The other settings are the user's.

    Attributes:
        source: The cells to move.
        target: The cells to move them to.
        objective: The objective's spec.
        steps: Its gradient steps, or None for those of its recipe.
    """

    source: Cells
    target: Cells
    objective: str = "auto"
    steps: int | None = None


class Experiment(ABC):
    """The batches that a corrector learns from. otmap makes it.

    Attributes:
        batches: The names of all the batches, the reference included, in sorted order.
        reference: The batch that must stay as it is, or None if all batches may move.
        sizes: How many cells each batch has to learn on. A corrector sees at most `most_cells`.
        most_cells: That limit: 20,000, and fewer beyond 100 columns.
        dim: The number of columns.
        columns: Their names, if they have any.
        has_controls: The cells are controls, so the batches are known to hold the same material.
        settings: The user's choices.
    """

    batches: Sequence[str]
    reference: str | None
    sizes: Mapping[str, int]
    most_cells: int
    dim: int
    columns: Sequence[str] | None
    has_controls: bool
    settings: CorrectionSettings

    @property
    @abstractmethod
    def bounds(self) -> np.ndarray:
        """The lows and the highs that otmap will clip the corrected points to."""

    @abstractmethod
    def cells(self, batch: str, rows: int | None = None) -> Cells:
        """A batch's cells, or the first `rows` of them. Extreme outliers have been left out."""

    def points(self, batch: str) -> np.ndarray:
        """The points of a batch's `cells`, which is where a `Map` acts."""
        return self.cells(batch).points

    @abstractmethod
    def fit(
        self, title: str, requests: Mapping[str, Callable[[], FitRequest]], quick: bool = False
    ) -> dict[str, Any]:
        """Learn a `TransportMap` for each request, on all workers. `--resume` repeats none.

        Args:
            title: What the progress bar shows meanwhile.
            requests: By any name, a function that makes the request once a worker is free.
            quick: The fits are too short to be worth starting processes for.
        """


@dataclass(frozen=True)
class Correction:
    """What a corrector learnt. Only the maps are required.

    Attributes:
        maps: For each batch except the reference, a registered `otmap.Map` such as `otmap.Affine`.
        populations: For each batch, its populations' shares in it and in the others, to show.
        refinements: For any batches, a `TransportMap` from `Experiment.fit` that follows its map.
        method: What to call the maps in the table of batches, if not by the corrector's name.
    """

    maps: Mapping[str, Map]
    populations: Mapping[str, Sequence[Population]] = field(default_factory=dict)
    refinements: Mapping[str, Any] = field(default_factory=dict)
    method: str = ""


class Corrector(Configurable, ABC):
    """Learns a map for each batch of an experiment, so that the batches agree.

    Implement `correct`. Options are the keyword arguments of the constructor. otmap reads and
    writes the files, applies and saves the maps, and gives each batch a verdict.

    Attributes:
        takes_covariates: Whether it keeps the differences that `Cells.covariates` explain.

    Examples:
        >>> import numpy as np, otmap
        >>> class Centre(otmap.Corrector):
        ...     def correct(self, experiment):
        ...         means = {name: experiment.points(name).mean(0) for name in experiment.batches}
        ...         goal = means.pop(experiment.reference, np.mean(list(means.values()), axis=0))
        ...         shifts = {name: goal - mean for name, mean in means.items()}
        ...         return otmap.Correction({n: otmap.Affine.of(1, s) for n, s in shifts.items()})
        >>> cells, day = np.random.default_rng(0).normal(size=(800, 2)), np.arange(800) % 2
        >>> corrected = otmap.correct(cells + 3 * day[:, None], day, 0, corrector=Centre())
        >>> bool(np.abs(corrected - cells).max() < 0.3)
        True
    """

    _kind = "corrector"

    takes_covariates: bool = False

    @abstractmethod
    def correct(self, experiment: Experiment) -> Correction:
        """Learn the maps. Take any random numbers from `experiment.settings.seed`."""
