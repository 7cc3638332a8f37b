"""The interface of metrics, which test a map on points that it was not trained on."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from otmap.interfaces.balancer import Balance, BalanceSettings, TwoSamples
from otmap.interfaces.configurable import Configurable
from otmap.interfaces.corrector import Cells
from otmap.interfaces.cost import DEFAULT_COST, Cost


@dataclass(frozen=True)
class Remedies:
    """What the user has not tried yet, so that advice names only what can help.

    Attributes:
        network: The map has no network, and none was tried.
        longer: A time budget or a number of steps cut training short.
        bounds: The fit kept no bounds.
        scale: The columns were not scaled.
        transform: The values were not transformed.
        corrector: The map comes from a corrector that may be too simple for the data.
        components: The map was learnt in principal components, and is tested on all columns.
    """

    network: bool = False
    longer: bool = False
    bounds: bool = False
    scale: bool = False
    transform: bool = False
    corrector: bool = False
    components: bool = False


@dataclass(frozen=True, eq=False)
class Bin:
    """Points of one bin of a continuous condition, each under its own value of the condition.

    Training points are among them. They have equal weights, and keep the order of the samples.

    Attributes:
        mapped: The images of source points.
        target: Target points.
        source_conditions: The encoded condition of each row of `mapped`.
        target_conditions: That of each row of `target`.
    """

    mapped: np.ndarray
    target: np.ndarray
    source_conditions: np.ndarray
    target_conditions: np.ndarray


@dataclass(frozen=True, eq=False)
class Case:
    """The held-out points of one condition, on the scale on which they are compared.

    Attributes:
        condition: The condition as text, or "" if the map takes none.
        source: Up to 4,000 held-out source points of equal weight, one a row. After an unbalanced
            fit they are drawn from the shared mass.
        target: Held-out target points, drawn likewise. They are not paired with the source's.
        mapped: The map's image of each row of `source`.
        gaussian: The Gaussian map's image of each row of `source`, as a baseline.
        move: The map, as a function of any points.
        move_unfinished: The map without its bounds and other finishing steps.
        held_out: All the held-out points, with their weights and labels.
        whole: The samples that those were taken from, training points included.
        balance: What the balancer found in `whole`, if one ran.
        bin: The points of `whole` under their own conditions, if those differ. The other fields
            are under the bin's mean condition.
    """

    condition: str
    source: np.ndarray
    target: np.ndarray
    mapped: np.ndarray
    gaussian: np.ndarray
    move: Callable[[np.ndarray], np.ndarray]
    move_unfinished: Callable[[np.ndarray], np.ndarray]
    held_out: TwoSamples
    whole: TwoSamples
    balance: Balance | None = None
    bin: Bin | None = None


@dataclass(frozen=True, eq=False)
class CorrectedBatches:
    """A whole experiment, for harm that no single batch shows. All its batches share this object.

    Attributes:
        before: Up to 1,000 cells of each batch, as they were measured.
        after: The same cells, corrected.
        reference: The batch that was not moved, if there is one.
    """

    before: Mapping[str, Cells]
    after: Mapping[str, Cells]
    reference: str | None = None


@dataclass(frozen=True)
class Evidence:
    """A map and its held-out points: all that a metric sees.

    Attributes:
        cases: One `Case` for each condition, and so exactly one for most maps.
        columns: The names of the columns, if they have any.
        unbalanced: Whether only the shared mass is to be compared.
        balance_settings: The fit's seed and resolution.
        remedies: What the user has not tried yet.
        same_material: Controls, covariates or a balanced fit vouch that the samples compare.
        experiment: After `correct`, all the batches. Otherwise None.
        batch: After `correct`, the batch that `cases` compares with the others.
        cost: The cost that the map should be optimal for.
        drawn: The map can draw. Then `mapped` and `move` give draws, and `move_unfinished` means.
    """

    cases: Sequence[Case]
    columns: Sequence[str] | None = None
    unbalanced: bool = False
    balance_settings: BalanceSettings = field(default_factory=BalanceSettings)
    remedies: Remedies = field(default_factory=Remedies)
    same_material: bool = False
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    experiment: CorrectedBatches | None = None
    batch: str = ""
    cost: Cost = DEFAULT_COST
    drawn: bool = False

    @property
    def source(self) -> np.ndarray:
        """The held-out source points of all conditions together."""
        return np.vstack([case.source for case in self.cases])

    @property
    def target(self) -> np.ndarray:
        """The held-out target points of all conditions together."""
        return np.vstack([case.target for case in self.cases])

    @property
    def mapped(self) -> np.ndarray:
        """The map's image of each row of `source`."""
        return np.vstack([case.mapped for case in self.cases])

    def generator(self) -> np.random.Generator:
        """A seeded generator that starts in the same state at every call."""
        return copy.deepcopy(self._rng)


@dataclass(frozen=True)
class Flag:
    """A fault that a metric found. Any flag turns the verdict from "Good" to "Use with care".

    Attributes:
        name: A short name, for `Diagnosis.flags`.
        finding: A sentence that says what is wrong.
        advice: A sentence that says what to try.
        about_samples: The fault lies in the samples, so another method would have it too.
    """

    name: str
    finding: str
    advice: str = ""
    about_samples: bool = False


@dataclass(frozen=True)
class Measurement:
    """What a metric found.

    Attributes:
        value: The metric's figure.
        flag: The fault that the figure shows, if it shows one.
        note: A sentence for a "Good" verdict.
        figures: Further figures, by name.
        by_condition: Figures for each case, by name.
    """

    value: float
    flag: Flag | None = None
    note: str = ""
    figures: Mapping[str, float] = field(default_factory=dict)
    by_condition: Sequence[Mapping[str, float]] = ()


class Metric(Configurable, ABC):
    """One test of a map. Implement `measure`. Options are the constructor's keyword arguments.

    Attributes:
        best: How a suite ranks its values: "lowest", "highest", or the number to be nearest to.

    Examples:
        >>> import numpy as np, otmap
        >>> class LongestMove(otmap.Metric):
        ...     def measure(self, evidence):
        ...         longest = np.linalg.norm(evidence.mapped - evidence.source, axis=1).max()
        ...         flag = otmap.Flag("far", "Some points move far.", "Check the units.")
        ...         return otmap.Measurement(longest, flag if longest > 5 else None)
        >>> x, y = np.random.default_rng(0).normal(size=(2, 400, 2))
        >>> otmap.evaluate(lambda points: points + 9, x, y + 9, metrics=[LongestMove()]).flags
        ['far']
    """

    _kind = "metric"

    best: Literal["lowest", "highest"] | float = "lowest"

    @abstractmethod
    def measure(self, evidence: Evidence) -> Measurement | None:
        """Measure the map, or return None where the metric does not apply. Change nothing."""
