"""The maps of all the batches of an experiment, as one."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from torch import Tensor, nn

from otmap.errors import DataError, did_you_mean, require
from otmap.interfaces.foreign import as_pandas, foreign
from otmap.samples.frames import columns_by_position, select_columns, units_of
from otmap.samples.labels import batch_spellings, spellings
from otmap.samples.wide import checked_sparse
from otmap.transport.diagnosis import experiment_verdict
from otmap.transport.provenance import BatchProvenance
from otmap.transport.results import frame_with
from otmap.transport.sparse_rows import by_pieces
from otmap.transport.tensor_file import MAP_FORMAT, write_tensors
from otmap.transport.transport_map import TransportMap


class BatchMap(nn.Module):
    """One map for each batch. Get it from `otmap.correct` or `otmap.load`.

    `self[name]` is one batch's `TransportMap`.

    Attributes:
        anchor: A sample of the common distribution, to which a later batch can be mapped. It
            holds scores if there are `components`.
        anchor_labels: Its labels, as places in `provenance.labels`, or -1.
        anchor_covariates: Its covariates as numbers, if the correction kept any.
        reference: The batch that stays as it is, and so has no map.
        info: A record of how the maps were made. Changing it changes nothing else.
    """

    anchor: Tensor
    anchor_labels: Tensor
    anchor_covariates: Tensor | None

    def __init__(
        self,
        anchor: Tensor,
        anchor_labels: Tensor,
        columns: Sequence[str] | None,
        reference: str | None,
        info: dict[str, Any],
    ) -> None:
        super().__init__()
        self.register_buffer("anchor", anchor)
        self.register_buffer("anchor_labels", anchor_labels)
        self.register_buffer("anchor_covariates", None)
        self.dim, self.columns = anchor.shape[1], None if columns is None else list(columns)
        self.reference = reference
        self.info = info
        self.provenance = BatchProvenance.from_json(info)
        self.maps = nn.ModuleList()
        self._names: list[str] = []

    @property
    def batches(self) -> list[str]:
        """The names of all the batches, with the reference first."""
        return [*([] if self.reference is None else [self.reference]), *self._names]

    @property
    def components(self) -> int | None:
        """The number of principal components that the correction was learnt in, if it was."""
        return None if self.anchor.shape[1] == self.dim else self.anchor.shape[1]

    @property
    def reading(self) -> dict[str, Any]:
        """How the command that fitted the maps read its files."""
        return self.provenance.reading

    @property
    def passed(self) -> bool:
        """Whether some batches could be checked, and none of those has a fault."""
        found = [each.diagnosis for each in self.maps if each.diagnosis is not None]
        return bool(found) and all(each.passed for each in found)  # type: ignore[union-attr]

    @property
    def verdict(self) -> str:
        """The conclusion on the whole experiment. Each batch's map has its own `diagnosis`."""
        return experiment_verdict({name: self[name].diagnosis for name in self._names})

    def add(self, name: str, transport: TransportMap) -> None:
        """Add `transport` as the map of the batch `name`."""
        self._names.append(name)
        self.maps.append(transport)

    def __getitem__(self, batch: Any) -> TransportMap:
        name = self.known(batch)
        require(name != self.reference, f"'{name}' is the reference: it has no map.")
        return self.maps[self._names.index(name)]  # type: ignore[return-value]

    def known(self, batch: Any) -> str:
        """The name of `batch` as the map spells it. An unknown one raises `DataError`."""
        if (name := spellings([batch], 1, "input", "batches")[1][0]) not in self.batches:
            raise DataError(
                f"The map does not know the batch '{batch}'. {did_you_mean(name, self.batches)} "
                "Add a new one with otmap correct --map (known=... in Python)."
            )
        return name

    def forward(self, points: Any, batch: Any = None, *, t: float = 1.0) -> Any:
        """Correct `points`, moving them the share `t` of the way.

        `batch` is one name, or one for each row; by default, the frame's own columns.
        """
        if (table := foreign(points, self.reading, self.dim)) is not None:
            frame = table.frame(self.provenance.batch_columns)
            return table.like(self(frame, batch, t=t), self._labels(frame), frame)
        moved = self.each(points, batch, lambda own, part: own.transport(part, t=t), self._unmoved)
        is_frame = isinstance(points, pd.DataFrame)
        return frame_with(points, self._labels(points), moved) if is_frame else moved

    def shared_mass(self, points: Any, batch: Any = None) -> np.ndarray:
        """`TransportMap.shared_mass` of `points` in `batch`. The reference's points have 1."""
        return self.each(points, batch, TransportMap.shared_mass, lambda part: np.ones(len(part)))

    def unshared(self, points: Any, batch: Any = None) -> np.ndarray:
        """`TransportMap.unshared` of `points` in `batch`. The reference's points have False."""
        return self.each(
            points, batch, TransportMap.unshared, lambda part: np.zeros(len(part), bool)
        )

    def each(
        self,
        points: Any,
        batch: Any,
        function: Callable[[TransportMap, np.ndarray], np.ndarray],
        for_reference: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """`function(map, rows)` for each `batch` of `points`, or else `for_reference(rows)`."""
        if sparse.issparse(points):
            each = partial(self.each, function=function, for_reference=for_reference)
            return by_pieces(each, checked_sparse(points, "input", self.columns), as_pandas(batch))
        if (table := foreign(points, self.reading, self.dim)) is not None:
            points = table.frame(self.provenance.batch_columns)
        if isinstance(points, pd.DataFrame):
            if batch is None and (keys := self.provenance.batch_columns):
                batch = points[select_columns(points, keys, "input")]
            labels = self._labels(points)
            self.provenance.units().check(units_of(points, labels), labels, "the input")
            points = points[labels].to_numpy(na_value=np.nan)
        values = np.asarray(points.detach().cpu() if isinstance(points, Tensor) else points)
        require(batch is not None, f"Say which batch this is: {', '.join(self.batches)}.")
        codes, names = np.zeros(len(values), int), [batch]
        if np.ndim(batch):
            codes, names = batch_spellings(batch, len(values), "input")
        result = for_reference(values)
        for code in np.unique(codes):
            if (name := self.known(names[code])) != self.reference:
                rows = np.flatnonzero(codes == code)
                result[rows] = function(self[name], values[rows])
        return result

    def save(self, path: str | PathLike[str]) -> None:
        """Write all the maps to one `.otmap` file at `path`."""
        write_tensors(path, self.state_dict(), self.header())

    def header(self) -> dict[str, Any]:
        """What the file holds besides its tensors."""
        return {
            **MAP_FORMAT,
            "dim": self.dim,
            "columns": self.columns,
            "reference": self.reference,
            "components": self.components,
            "anchor_rows": len(self.anchor),
            "batches": {name: self[name].header() for name in self._names},
            "provenance": asdict(self.provenance),
            "info": self.info,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An earlier release pickled no provenance.
        super().__setstate__({"provenance": BatchProvenance.from_json(state["info"])} | state)
        self._buffers.setdefault("anchor_covariates", None)

    def __repr__(self) -> str:
        return f"BatchMap(dim={self.dim}, batches={self.batches}, reference={self.reference!r})"

    def _labels(self, frame: pd.DataFrame) -> list[Any]:
        if self.columns is None:
            return columns_by_position(frame, self.dim, self.provenance.batch_columns)
        return select_columns(frame, self.columns, "input")

    @staticmethod
    def _unmoved(values: np.ndarray) -> np.ndarray:
        return values.astype(np.float32 if values.dtype == np.float32 else np.float64)
