"""What later calls need to know of how a map was made. A map's `info` only records that."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from otmap.interfaces.corrector import CorrectionSettings
from otmap.interfaces.metric import Remedies
from otmap.metadata.units import MapUnits
from otmap.samples.covariates import Design


def _known(kind: Any, stored: Mapping[str, Any]) -> dict[str, Any]:
    return {each.name: stored[each.name] for each in fields(kind) if each.name in stored}


@dataclass(frozen=True)
class Provenance:
    """The provenance of a `TransportMap`."""

    unbalanced: bool = False
    balancer: str | None = None
    resolution: float = 1.0
    #: The preconditioner is the Gaussian map of the training data.
    holds_gaussian_map: bool = False
    remedies: Remedies = field(default_factory=Remedies)
    interrupted: bool = False
    #: For a map between pictures: whether each of them is grey.
    grey_source: bool = False
    grey_target: bool = False
    #: Of each column, if the sample stated any. An unknown one is empty.
    source_units: Sequence[str] = ()
    target_units: Sequence[str] = ()

    def units(self, inverse: bool = False) -> MapUnits:
        return MapUnits(*(self.source_units, self.target_units)[:: -1 if inverse else 1])

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        remedies = Remedies(**_known(Remedies, stored["remedies"]))
        units = {name: tuple(stored.get(name, ())) for name in ("source_units", "target_units")}
        return cls(**_known(cls, stored) | units | {"remedies": remedies})

    @classmethod
    def from_record(cls, info: Mapping[str, Any], transform: str, scale: str) -> Self:
        """That of a file from before provenance was stored, which has only its `info`."""
        recipe, tried = info.get("recipe", {}), bool(info.get("steps") or "selection" in info)
        return cls(
            unbalanced="populations" in info,
            resolution=info.get("resolution", 1.0),
            holds_gaussian_map=bool(recipe.get("precondition") and recipe.get("shrinkage") != 1),
            remedies=Remedies(
                network=not tried,
                longer=tried and bool(info.get("hurried")),
                bounds=not info.get("bounded"),
                scale=scale == "none",
                transform=transform == "none",
            ),
            interrupted=bool(info.get("interrupted")),
            **_known(cls, info.get("color", {})),
        )


@dataclass(frozen=True)
class BatchProvenance:
    """The provenance of a `BatchMap`. Older files hold the same keys in their `info`."""

    choices: CorrectionSettings = field(default_factory=CorrectionSettings)
    #: What the numbers in `BatchMap.anchor_labels` stand for.
    labels: list[str] = field(default_factory=list)
    #: The cells that each batch had to learn on, and the batches for which those were few.
    sizes: dict[str, int] = field(default_factory=dict)
    small: list[str] = field(default_factory=list)
    #: How to tell the batch of new rows: by these columns, or by the name of their file.
    batch_columns: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    #: How the command read its files.
    reading: dict[str, Any] = field(default_factory=dict)
    covariates: Design = field(default_factory=Design)
    #: The columns that no map changes, by their places.
    left_alone: list[int] = field(default_factory=list)
    #: Of each column, in every batch, if the data stated any.
    column_units: Sequence[str] = ()

    def units(self, inverse: bool = False) -> MapUnits:
        return MapUnits(self.column_units, self.column_units)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        choices = _known(CorrectionSettings, stored.get("choices", {}))
        parts = {
            # Before there were correctors to choose from, every correction was pairwise.
            "choices": CorrectionSettings(**{"corrector": "pairwise"} | choices),
            "covariates": Design(**stored.get("covariates", {})),
        }
        earlier = {"batch_columns": [column] if (column := stored.get("batch_column")) else []}
        return cls(**earlier | _known(cls, stored) | parts)

    def record(self) -> dict[str, Any]:
        """For `BatchMap.info`."""
        only = self.batch_columns[0] if len(self.batch_columns) == 1 else None
        return asdict(self) | {"batch_column": only}
