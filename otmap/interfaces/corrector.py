"""The interface of correctors, which remove the differences between an experiment's batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from otmap.interfaces.configurable import Configurable


@dataclass(frozen=True)
class Cells:
    """Cells in random order, so that the first n are a random sample. Index it like an array.

    Attributes:
        points: Their values in the units of the user's data, one cell a row.
        labels: Each cell's label as text, or "" for none.
    """

    points: np.ndarray
    labels: np.ndarray

    @classmethod
    def joined(cls, groups: Sequence["Cells"]) -> Self:
        """The cells of all the groups, shuffled together."""
        points = np.vstack([group.points for group in groups])
        cells = cls(points, np.concatenate([group.labels for group in groups]))
        return cells[np.random.default_rng(0).permutation(len(points))]

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return type(self)(self.points[rows], self.labels[rows])

    def at(self, points: np.ndarray) -> Self:
        """The same cells, moved to other places."""
        return type(self)(points, self.labels)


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
    corrector: str = "pairwise"
    balancer: str | None = None
    metrics: Sequence[str] = ()


@dataclass(frozen=True)
class FitRequest:
    """One fit for `Experiment.fit`. The other settings are the user's.

    Attributes:
        source: The cells to move.
        target: The cells to move them to.
        objective: The objective's spec.
        steps: Its gradient steps, or None for those of its recipe.
        seed: The seed, or None for the user's.
        inverse: Also learn the map from the target to the source.
        validate: Validate and diagnose the map. A map that is only a step on the way needs neither.
        effort: "brief" holds out one fold and then trains on all cells. "rough" keeps the map of
            that fold. "full" cross-validates, as `otmap.fit` does.
        origin: The target's cells as they were measured, if they have been moved since. The
            balancer matches populations there, where no earlier map's errors can pass for one.
    """

    source: Cells
    target: Cells
    objective: str = "auto"
    steps: int | None = None
    seed: int | None = None
    inverse: bool = False
    validate: bool = True
    effort: Literal["full", "brief", "rough"] = "brief"
    origin: Cells | None = None


class Experiment(ABC):
    """The batches that a corrector learns from. otmap makes it.

    Attributes:
        batches: The names of all the batches, the reference included, in sorted order.
        reference: The batch that must stay as it is, or None if all batches may move.
        sizes: How many cells each batch has to learn on. A corrector sees at most `most_cells`.
        most_cells: That limit: 20,000, and fewer beyond 100 columns.
        dim: The number of columns.
        columns: Their names, if they have any.
        settings: The user's choices.
    """

    batches: Sequence[str]
    reference: str | None
    sizes: Mapping[str, int]
    most_cells: int
    dim: int
    columns: Sequence[str] | None
    settings: CorrectionSettings

    @abstractmethod
    def points(self, batch: str) -> np.ndarray:
        """A batch's cells after the user's transform and scaling, which is where a `Map` acts."""

    @abstractmethod
    def cells(self, batch: str) -> Cells:
        """The same cells in the same order, in the user's own units and with their labels."""

    @abstractmethod
    def transformed(self, values: np.ndarray) -> np.ndarray:
        """Values in the user's units after the user's transform, without any scaling."""

    @abstractmethod
    def untransformed(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `transformed`."""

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
        maps: A map for each batch except the reference. It is either a registered `otmap.Map`,
            such as `otmap.Affine`, which acts on `Experiment.points`, or a `TransportMap` from
            `Experiment.fit`.
        anchor: Cells from where the batches meet, to which later batches will be mapped. By default
            they are the reference's, or else a sample of all the corrected cells.
        small: The batches that got a simpler map because they have few cells.
        groups: For a batch that was pooled with others, the names of all of them.
    """

    maps: Mapping[str, Any]
    anchor: Cells | None = None
    small: Sequence[str] = ()
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)


class Corrector(Configurable, ABC):
    """Learns a map for each batch of an experiment, so that the batches agree.

    Implement `correct`. Options are the keyword arguments of the constructor. otmap reads and
    writes the files, applies and saves the maps, and gives each batch a verdict. For the verdict it
    calls `correct` a second time without a fifth of the cells, and tests those maps on that fifth.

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

    #: True if its maps come from `Experiment.fit`, and their own diagnoses are to be the verdicts.
    diagnoses_itself: bool = False

    @abstractmethod
    def correct(self, experiment: Experiment) -> Correction:
        """Learn the maps. Take any random numbers from `experiment.settings.seed`."""

    def extend(self, experiment: Experiment) -> Correction:
        """Add later batches to an earlier correction. Its anchor is this experiment's reference."""
        return self.correct(experiment)
