"""The map that users hold."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from itertools import zip_longest
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor, nn

from otmap._runtime.devices import fork_safe, full_precision, moved_like
from otmap.errors import IncompatibleError, OtmapWarning, require
from otmap.interfaces.cost import Cost
from otmap.interfaces.cost_map import bare
from otmap.interfaces.foreign import as_pandas, foreign
from otmap.interfaces.map import is_transformed
from otmap.metadata.column import Column, described
from otmap.registry import describe
from otmap.samples.conditions import Conditions
from otmap.samples.coordinates import Coordinates
from otmap.samples.frames import units_of
from otmap.samples.points import as_tensor
from otmap.samples.wide import PIECE_VALUES
from otmap.transport.diagnosis import Diagnosis
from otmap.transport.inputs import InputReader, remasked
from otmap.transport.model import CorrectionModel, Model
from otmap.transport.moving import Mover
from otmap.transport.networks import cost_entry
from otmap.transport.provenance import Provenance
from otmap.transport.results import column_like, points_like
from otmap.transport.route import Route, Seed, generator_of
from otmap.transport.sparse_rows import by_pieces
from otmap.transport.support import Support
from otmap.transport.tensor_file import FORMAT_VERSION, MAP_FORMAT, write_tensors

#: The share of points far outside the training data above which a warning is given.
OUTSIDE_SHARE = 0.05
#: A point is unshared if the network has less than this influence on its move.
_UNSHARED = 0.5


class TransportMap(nn.Module):
    """A learnt map. Get one from `otmap.fit` or `otmap.load`.

    NumPy in gives NumPy out. A tensor gives a tensor on its device, with gradients for the
    points; the map's own weights are frozen. A data frame or xarray object keeps its type and all
    its columns, and those that the map was fitted on are found by name and moved. A sparse matrix
    gives an array, or a CSR matrix if that array would have over 134 million values.

    Attributes:
        dim: The number of transported columns.
        columns: Their names, if they had any.
        diagnosis: How the map did on the points that `fit` held out, or None.
        provenance: The choices with which the map was fitted.
        reading: How the command that fitted the map read its files.
        info: A record of how the map was made, in JSON values. Changing it changes nothing else.
        format_version: The version of the file that the map was read from.

    Examples:
        >>> import numpy as np, otmap
        >>> x = np.random.default_rng(0).normal(size=(300, 2))
        >>> otmap.fit(x, x + 3, "gaussian")([[0, 0]]).round().tolist()
        [[3.0, 3.0]]
    """

    diagnosis: Diagnosis | None = None
    provenance: Provenance
    reading: dict[str, Any] = {}

    def __init__(
        self,
        model: Model,
        coordinates: Coordinates,
        conditions: Conditions,
        columns: Sequence[str] | None = None,
        info: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.model = model
        self.coordinates = coordinates
        self.conditions = conditions
        self.dim = model.network.dim
        self.columns = None if columns is None else list(columns)
        self.info = info or {}
        self.format_version = FORMAT_VERSION
        self._read_record()
        # An ellipsoid for each batch of an experiment would outweigh its map.
        ellipsoid = not isinstance(model.learnt, CorrectionModel)
        self.source_support = Support(model.learnt.network.dim, ellipsoid)
        self.target_support = Support(model.learnt.network.dim, ellipsoid)
        self.requires_grad_(False).eval()

    @property
    def condition_names(self) -> list[str]:
        """The names of the conditions that the map takes, if any."""
        return self.conditions.names

    @property
    def cost(self) -> Cost:
        """The cost that the map is optimal for."""
        return self.coordinates.cost

    @property
    def components(self) -> int | None:
        """How many principal components the map was learnt in, or None for all columns."""
        return None if self.model.learnt is self.model else self.model.learnt.network.dim

    @property
    def has_inverse(self) -> bool:
        """Whether the map can also move points from the target to the source."""
        return self.model.has_inverse

    @property
    def has_path(self) -> bool:
        """Whether `interpolate` follows a path of the map's own, and not the shortest one."""
        return self.model.has_path

    @property
    def can_draw(self) -> bool:
        """Whether a point has many possible images, which `sample` draws from."""
        return self.model.can_draw()

    @property
    def unbalanced(self) -> bool:
        """Whether the map was fitted on the shared mass only."""
        return self.provenance.unbalanced

    @property
    def bounds(self) -> dict[Any, tuple[float | None, float | None]]:
        """The low and high that each bounded column is kept within, by name or else by place."""
        if (bounds := self.model.finish.bounds) is None:
            return {}
        ends = [
            [end if math.isfinite(end) else None for end in side] for side in bounds.given.tolist()
        ]
        columns = zip(self.columns or range(self.dim), *ends, strict=True)
        return {name: (low, high) for name, low, high in columns if (low, high) != (None, None)}

    @property
    def units(self) -> dict[Any, tuple[str, str]]:
        """The source's and the target's units of each column that has any, by name or place."""
        pairs = zip_longest(*self.provenance.units(), fillvalue="")
        named = zip(self.columns or range(self.dim), pairs, strict=False)
        return {name: both for name, both in named if any(both)}

    @property
    def history(self) -> pd.DataFrame:
        """The training curve: step, seconds, loss and whatever else was tracked."""
        return pd.DataFrame(self.info.get("history", []))

    def forward(self, x: Any, condition: Any = None) -> Any:
        """`T(x)`. `condition` is one value, one for each row of `x`, or a dict or frame of them."""
        return self.transport(x, condition)

    def inverse(self, y: Any, condition: Any = None) -> Any:
        """Move target points `y` back under `condition`, if the map `has_inverse`."""
        return self.transport(y, condition, inverse=True)

    def sample(
        self, x: Any, condition: Any = None, *, seed: Seed = None, inverse: bool = False
    ) -> Any:
        """One random image of each row of `x`, if the map `can_draw`. `T(x)` is their mean.

        The `condition`, `seed` and `inverse` are those of `transport`.
        """
        return self.transport(x, condition, inverse=inverse, draw=True, seed=seed)

    def interpolate(
        self,
        x: Any,
        t: float = 0.5,
        condition: Any = None,
        *,
        draw: bool = False,
        seed: Seed = None,
    ) -> Any:
        """Where `x` is at time `t` on the map's own path, or else on the cost's shortest way.

        The `condition`, `draw` and `seed` are those of `transport`.
        """
        return self.transport(x, condition, t=t, draw=draw, seed=seed)

    def transport(
        self,
        points: Any,
        condition: Any = None,
        *,
        inverse: bool = False,
        t: float = 1.0,
        warn_outside: bool = True,
        draw: bool = False,
        seed: Seed = None,
    ) -> Any:
        """Move points all or some of the way, in either direction.

        Args:
            points: An array, tensor, data frame or xarray object, with one point a row.
            condition: One value, one for each row, or a dict or frame of them.
            inverse: Move from the target to the source.
            t: The share of the way, from 0 to 1.
            warn_outside: Warn if over 5% of the points lie far outside the training data.
            draw: Give one random image or path for each row, in place of their mean.
            seed: A number or a torch generator for the draws. None uses torch's global one.
        """
        route = Route(inverse, t, generator_of(seed) if draw else None).check(self.model)
        if isinstance(points, Tensor) and is_transformed(points):
            return self._move_blindly(points, condition, route)
        if (table := foreign(points, self.reading, self.dim)) is not None:
            frame = table.frame(self.condition_names)
            labels = self._reader.column_keys(frame)
            part = table.unmasked(frame, labels)
            moved = self.transport(
                part,
                condition,
                inverse=inverse,
                t=t,
                warn_outside=warn_outside,
                draw=draw,
                seed=seed,
            )
            return table.like(moved.reindex(frame.index) if table.is_grid else moved, labels, frame)
        if sparse.issparse(points) and points.ndim == 2:
            points = self._reader.sparse(points)
            options: dict[str, Any] = {"draw": draw, "seed": route.generator}
            move = partial(self.transport, inverse=inverse, t=t, warn_outside=False, **options)
            moved = by_pieces(move, points, as_pandas(condition))
            if warn_outside:
                self._warn_if_outside(points, inverse)
            return moved
        tunable = isinstance(points, Tensor) and any(p.requires_grad for p in self.parameters())
        with fork_safe():
            values, labels, encoded = self._read(points, condition, inverse)
            if warn_outside:
                self._warn_if_outside(values, inverse)
            tracked = torch.is_grad_enabled() and (values.requires_grad or tunable)
            with torch.set_grad_enabled(tracked):
                moved = self._mover.move(values, encoded, route)
        result = points_like(points, moved, labels)
        changes = self.provenance.units(inverse).changes(units_of(points, labels), t)
        return described(result, {labels[j]: Column(units=to) for j, (_, to) in changes.items()})

    @fork_safe()
    @full_precision()
    def potential(self, x: Any, condition: Any = None) -> Any:
        """The function whose gradient is the map, at each point of `x`, up to a constant.

        It is in the units of `x`, and a tensor keeps its gradient. A map that is no gradient
        raises an `IncompatibleError` that says why.

        Args:
            x: Points, as for a call of the map.
            condition: The condition, as for a call of the map.

        Examples:
            >>> import numpy as np, otmap, torch
            >>> T = otmap.fit(*np.random.default_rng(0).normal(size=(2, 300, 2)), "gaussian")
            >>> x = torch.ones(1, 2, dtype=torch.float64, requires_grad=True)
            >>> torch.allclose(torch.autograd.grad(T.potential(x).sum(), x)[0], T(x))
            True
        """
        if cause := self._why_no_gradient():
            raise IncompatibleError(f"This map is not the gradient of a potential: {cause}")
        values, _, encoded = self._read(x, condition, False)
        if (self._shared(x, condition, False)[:, 1] < 1).any():
            raise IncompatibleError(
                "At some of these points the map is not the gradient of its potential: they are "
                "unlike its training points, so they move as their neighbours do. Leave them out, "
                "or fit with validate=False and unbalanced=False."
            )
        with torch.set_grad_enabled(torch.is_grad_enabled() and values.requires_grad):
            chunks = (
                self._mover.encoded(values, encoded, rows) for rows in self._mover.chunks(values)
            )
            pieces = (self.model.potential(*chunk) for chunk in chunks)
            found = moved_like(torch.cat([*pieces] or [values[:, 0]]), values)
        return column_like(
            x,
            found.reshape(x.shape[:-1]) if isinstance(x, Tensor) and x.ndim > 2 else found,
            "potential",
        )

    def _why_no_gradient(self) -> str:
        if isinstance(self.model.learnt, CorrectionModel):
            return "it comes from a correction. Fit the two batches with otmap.fit."
        if not self.cost.quadratic:
            return f"its cost is {describe(self.cost)}, and only the default one gives a gradient."
        if not self.model.learnt.network.has_potential:
            return "its network is not in gradient form. Fit it with arch='mlp[form=gradient]'."
        if self.coordinates.transform.name != "none" or self.coordinates.scaling != "none":
            return "it is one only after its transform or scale. Fit it on the transformed values."
        if self.model.finish.bounds is not None or self.model.finish.marginals is not None:
            return "it has bounds, or matches some marginals. Fit it with bounds=None."
        return ""

    @fork_safe()
    def shared_mass(self, points: Any, condition: Any = None, inverse: bool = False) -> Any:
        """From 0 to 1: how much of each point's population has a counterpart in the other sample.

        A point unlike any that was fitted has 0. A balanced map gives every other point 1.
        The arguments are those of `transport`.
        """
        return column_like(points, self._shared(points, condition, inverse)[:, 0], "shared_mass")

    @fork_safe()
    def unshared(self, points: Any, condition: Any = None, inverse: bool = False) -> Any:
        """Which points have no counterpart, and so only move as their neighbours do.

        The arguments are those of `transport`.
        """
        return column_like(
            points, self._shared(points, condition, inverse)[:, 1] < _UNSHARED, "unshared"
        )

    @torch.no_grad()
    @fork_safe()
    def moved_with_shared_mass(
        self,
        points: np.ndarray,
        condition: Any = None,
        inverse: bool = False,
        t: float = 1.0,
        draw: bool = False,
        seed: Seed = None,
    ) -> np.ndarray:
        """The columns of `transport`, `shared_mass` and `unshared`, with the first's arguments."""
        route = Route(inverse, t, generator_of(seed) if draw else None).check(self.model)
        values, _, encoded = self._read(points, condition, inverse)
        shared = values.new_ones(len(values), 2)
        moved = self._mover.move(values, encoded, route, shared)
        return torch.cat([moved, shared[:, :1], shared[:, 1:] < _UNSHARED], 1).numpy()

    @fork_safe()
    def outside(self, points: Any, inverse: bool = False) -> np.ndarray:
        """Which `points` lie far outside the training source, or with `inverse` the target."""
        if sparse.issparse(points):
            return by_pieces(
                lambda rows, _: self.outside(rows, inverse), self._reader.sparse(points)
            )
        points, kept = self._reader.unmasked(points)
        found = self._outside(self.read_points(points, inverse=inverse)[0], inverse)
        return remasked(found.cpu(), kept, False).numpy()

    @fork_safe()
    def save(self, path: str | PathLike[str]) -> None:
        """Write a `.otmap` file at `path`, whole or not at all."""
        write_tensors(path, self.state_dict(), self.header())

    def header(self) -> dict[str, Any]:
        """What the map's file holds besides its tensors."""
        recorded = {
            "reading": self.reading,
            "diagnosis": self.diagnosis and self.diagnosis.to_json(),
        }
        return {
            **MAP_FORMAT,
            "dim": self.dim,
            "columns": self.columns,
            "conditions": self.conditions.to_json(),
            "transform": str(self.coordinates.transform),
            "scale": self.coordinates.scaling,
            "cost": cost_entry(self.cost),
            **self.model.outline(),
            "provenance": asdict(self.provenance),
            "info": self.info | {name: value for name, value in recorded.items() if value},
        }

    def read_points(
        self, points: Any, label: str = "input", inverse: bool = False
    ) -> tuple[Tensor, list[Any]]:
        """The checked `(n, dim)` values of `points`, and their columns. Errors say `label`.

        With `inverse`, they must be in the target's units.
        """
        return self._reader.values(points, label, inverse)

    def extra_repr(self) -> str:
        return f"dim={self.dim}, objective={self.info.get('objective')}"

    def __repr__(self) -> str:
        return (
            f"TransportMap({self.extra_repr()}, arch={describe(bare(self.model.learnt.network))})"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "provenance" not in state:  # pickled by an earlier release
            self._read_record()

    @property
    def _mover(self) -> Mover:
        return Mover(self.model, self.coordinates)

    @property
    def _reader(self) -> InputReader:
        return InputReader(
            self.dim, self.columns, self.conditions, self.coordinates, self.provenance, self.reading
        )

    def _read_record(self) -> None:
        info, coordinates = self.info, self.coordinates
        self.provenance = Provenance.from_record(
            info, coordinates.transform.name, coordinates.scaling
        )
        self.reading = dict(info["reading"]) if isinstance(info.get("reading"), dict) else {}
        self.diagnosis = Diagnosis.from_json(info["diagnosis"]) if info.get("diagnosis") else None

    def _read(
        self, points: Any, condition: Any, inverse: bool
    ) -> tuple[Tensor, list[Any], Tensor | None]:
        Route(inverse).check(self.model)
        return self._reader.with_conditions(points, condition, inverse)

    @torch.no_grad()
    @full_precision()
    def _shared(self, points: Any, condition: Any, inverse: bool) -> Tensor:
        if sparse.issparse(points):
            assess = partial(self._shared, inverse=inverse)
            given = self._reader.sparse(points), as_pandas(condition)
            return torch.from_numpy(by_pieces(lambda *rows: assess(*rows).numpy(), *given))
        points, kept = self._reader.unmasked(points)
        values, _, encoded = self._read(points, condition, inverse)
        found = values.new_ones(len(values), 2)
        for rows in self._mover.chunks(values):
            start, conditions = self._mover.encoded(values, encoded, rows)
            if (shared := self.model.assessed(start, conditions, inverse)) is None:
                break
            found[rows] = moved_like(shared, found)
        return remasked(found, kept, torch.nan)

    def _move_blindly(self, points: Tensor, condition: Any, route: Route) -> Tensor:
        """Under `vmap` or `export` no value can be looked at, so none is checked."""
        require(points.shape[-1] == self.dim, f"The map takes points of {self.dim} dimensions.")
        home = self.coordinates.scale
        start = self.coordinates.encode(moved_like(points.reshape(-1, self.dim), home))
        given = None
        if isinstance(condition, Tensor) and is_transformed(condition):
            given = self.conditions.encode_blindly(moved_like(condition, home))
        elif self.condition_names or condition is not None:
            given = self.conditions.encode(condition, 1)
        given = None if given is None else moved_like(given, home).expand(start.shape[0], -1)
        rows = points.reshape(-1, self.dim)
        return self._mover.travelled(rows, start, given, route).reshape(points.shape)

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Apple's GPUs have no float64, so `to("mps")` makes the map float32 first."""
        if convert(torch.zeros(0, dtype=torch.float32)).device.type == "mps":
            super()._apply(lambda tensor: tensor.float() if tensor.is_floating_point() else tensor)
        return super()._apply(convert, recurse)

    def _outside(self, values: Tensor, inverse: bool) -> Tensor:
        support = self.target_support if inverse else self.source_support
        points = self.coordinates.encode(moved_like(values.detach(), self.coordinates.scale))
        return support.outside(self.model.as_learnt(points))

    def _warn_if_outside(self, values: Any, inverse: bool) -> None:
        some = values[:: 1 + values.shape[0] // min(4096, PIECE_VALUES // self.dim)]
        share = float(self._outside(as_tensor(some, "input"), inverse).float().mean())
        if share > OUTSIDE_SHARE:
            warnings.warn(
                f"About {share:.0%} of the points lie far outside the training data, where the map "
                "is a guess. Check their units and columns.",
                OtmapWarning,
                stacklevel=3,
            )
