"""A transport plan between two point sets, stored sparsely or densely."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from otmap.errors import require
from otmap.interfaces.clouds import Array, Cloud, check_memory, is_tensor, to_host
from otmap.interfaces.cost import Cost

if TYPE_CHECKING:
    import torch
    from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Coupling:
    """A plan between two point sets, of total mass 1 unless it is partial or penalised.

    Build one with `from_permutation`, `from_triplets` or `from_dense`. Their `**report` takes
    `gap`, `converged`, `solver`, `duals` and `cause`.

    Attributes:
        x: The source points.
        y: The target points.
        mass: The whole plan, or its entries at `rows` and `columns`.
        rows: The source index of each entry, or None for a dense plan.
        columns: The target index of each entry.
        gap: A proved bound on `(cost - optimal cost) / cost`. The default, 1, claims nothing.
        converged: Whether the solver reached its tolerance.
        solver: The solver that made the plan, which may be a fallback.
        device: The device of the caller's tensors; None for other input.
        dtype: The type of those tensors.
        duals: The potentials that prove `gap`, with NaN for points of no weight.
        cause: Why the solver did not converge, and what would help.
        costs: The matrix of costs, if one was used. Where it stood in for points, `x` and `y` have
            no columns.
        ground: The `Cost` that made that matrix from the points.
        inputs: The caller's own tensors of points or costs, which `loss` differentiates.

    Examples:
        >>> import numpy as np, otmap
        >>> otmap.Coupling.from_permutation(np.eye(2), np.eye(2), [1, 0]).cost
        1.0
    """

    x: Array
    y: Array
    mass: Array
    rows: Array | None = None
    columns: Array | None = None
    gap: float = 1.0
    converged: bool = True
    solver: str = ""
    device: torch.device | None = field(default=None, kw_only=True)
    dtype: torch.dtype | None = field(default=None, kw_only=True)
    duals: tuple[Array, Array] | None = field(default=None, kw_only=True)
    cause: str = field(default="", kw_only=True)
    costs: Array | None = field(default=None, kw_only=True)
    ground: Cost | None = field(default=None, kw_only=True)
    inputs: tuple[Tensor | None, ...] = field(default=(None, None), kw_only=True)

    @classmethod
    def from_permutation(cls, x: Array, y: Array, targets: Array, **report: Any) -> Self:
        """The plan that sends all of `x[i]` to `y[targets[i]]`."""
        n = len(x)
        return cls.from_triplets(x, y, np.arange(n), targets, np.full(n, 1 / n), **report)

    @classmethod
    def from_triplets(
        cls, x: Array, y: Array, rows: Array, columns: Array, mass: Array, **report: Any
    ) -> Self:
        """The plan that moves `mass[k]` from `x[rows[k]]` to `y[columns[k]]`. Repeats add up."""
        entries = [(mass, np.float64), (rows, np.int64), (columns, np.int64)]
        if not is_tensor(x):
            mass, rows, columns = (np.asarray(values, kind) for values, kind in entries)
            return cls(x, y, mass, rows, columns, **report)
        import torch

        mass, rows, columns = (torch.as_tensor(values) for values, _ in entries)
        rows, columns = rows.to(x.device, torch.long), columns.to(x.device, torch.long)
        return cls(x, y, mass.to(x), rows, columns, **report)

    @classmethod
    def from_dense(cls, x: Array, y: Array, plan: Array, **report: Any) -> Self:
        """The plan from `x` to `y` with the matrix `plan`, an array or tensor as they are."""
        return cls(x, y, plan if is_tensor(plan) else np.asarray(plan, np.float64), **report)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of source and target points."""
        return len(self.x), len(self.y)

    @cached_property
    def cost(self) -> float:
        """`sum P_ij |x_i - y_j|^2 / 2`, or `sum P_ij costs_ij` for a matrix of costs."""
        if self.costs is not None:
            paid = self.costs if self.rows is None else self.costs[self.rows, self.columns]
            return float((self.mass * paid).sum())
        if self.rows is not None:
            x, y = self.x[self.rows], self.y[self.columns]
            steps = x - y if is_tensor(x) else np.subtract(x, y, dtype=float)
            return float((self.mass * (steps**2).sum(1)).sum()) / 2
        # Differences, not expanded squares, which cancel far from the origin.
        if is_tensor(self.mass):
            import torch

            distances = torch.cdist(self.x, self.y, compute_mode="donot_use_mm_for_euclid_dist")
            return float(distances.square_().mul_(self.mass).sum()) / 2
        from scipy.spatial.distance import cdist

        return float(np.einsum("ij,ij", cdist(self.x, self.y, "sqeuclidean"), self.mass)) / 2

    @cached_property
    def potentials(self) -> tuple[Array, Array] | None:
        """The duals f and g behind `gap`: `f_i + g_j` is at most the cost of any pair.

        So `a.f + b.g` is at most the least cost. None if the solver gives none.
        """
        if self.duals is None:
            return None
        f, g = (np.array(to_host(side)) for side in self.duals)
        for own, other, turned in ((g, f, True), (f, g, False)):
            for point in np.flatnonzero(np.isnan(own)).tolist():
                own[point] = np.nanmin(self._costs_of(point, turned) - other)
        return self._for_caller(f), self._for_caller(g)

    def pairs(self, count: int | None = None, seed: int | None = None) -> tuple[Array, Array]:
        """Rows and their columns: the plan itself if it is a permutation, or else drawn from it.

        The `count` draws, by default one for each row, depend on `seed` and are spread evenly: rows
        of equal weight come up once each, in order. Tensors give tensors on the same device.
        """
        require(count is None or count >= 0, f"count cannot be negative, as {count} is.")
        rows, columns, mass = self._ordered_entries()
        count = self.shape[0] if count is None else count
        if not (count == len(rows) and np.ptp(mass) <= 1e-9 * mass[0]):
            # The margin keeps rounding from handing a row's draw to its neighbour.
            places = np.arange(count) + np.random.default_rng(seed).uniform(1e-4, 1 - 1e-4, count)
            ends = mass.cumsum()
            drawn = ends.searchsorted(places / max(count, 1) * ends[-1])
            rows, columns = rows[drawn], columns[drawn]
        return self._for_caller(rows), self._for_caller(columns)

    def _ordered_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if isinstance(self.rows, np.ndarray) and isinstance(self.columns, np.ndarray):
            places = self.rows * len(self.y) + self.columns
            if (places[1:] > places[:-1]).all():
                return self.rows.astype(np.int64), self.columns.astype(np.int64), self.mass
        plan = self.to_sparse().tocsr().tocoo()
        return plan.row.astype(np.int64), plan.col.astype(np.int64), plan.data

    def loss(self) -> Tensor:
        """`cost` as a tensor, differentiable in the points or the costs that were given.

        The plan is held fixed, which gives the gradient of the least cost if the plan is optimal.
        """
        import torch

        of_points = self.costs is None or self.ground is not None
        held = (self.x, self.y) if of_points else (self.costs,)
        sides = [
            torch.as_tensor(own if given is None else given).to(self.device, self.dtype)
            for own, given in zip(held, self.inputs, strict=False)
        ]
        # Half precision would round a plan's small masses away.
        sides = [side.to(torch.promote_types(side.dtype, torch.float32)) for side in sides]
        mass = torch.as_tensor(self.mass).to(sides[0])
        if self.rows is not None:
            rows, columns = (torch.as_tensor(k).to(mass.device) for k in (self.rows, self.columns))
        if not of_points:
            return (mass * (sides[0] if self.rows is None else sides[0][rows, columns])).sum()
        x, y = (side.reshape(len(side), -1) for side in sides)
        if self.ground is not None:
            ends = (x[:, None], y) if self.rows is None else (x[rows], y[columns])
            return (mass * self.ground.between(*ends)).sum()
        if self.rows is not None:
            return (
                mass * (x.index_select(0, rows) - y.index_select(0, columns)).square().sum(1)
            ).sum() / 2
        row_mass, centres, spread = self.moments(y)
        return (row_mass * (x - centres).square().sum(1)).sum() / 2 + spread

    def _costs_of(self, point: int, turned: bool) -> np.ndarray:
        if self.costs is not None:
            return to_host(self.costs[:, point] if turned else self.costs[point])
        many, one = (self.x, self.y[point]) if turned else (self.y, self.x[point])
        return np.square(to_host(many) - to_host(one)).sum(1) / 2

    def _for_caller(self, values: np.ndarray) -> Array:
        if self.device is None:
            return values
        import torch

        kind = self.dtype if values.dtype.kind == "f" else None
        return torch.as_tensor(values, dtype=kind).to(self.device)

    def to_dense(self) -> Array:
        """The plan as a matrix: a tensor on the points' device if they were tensors."""
        plan = self.mass
        if self.rows is not None:
            n, m = self.shape
            check_memory(8 * n * m, f"A dense {n:,} x {m:,} plan", "Use to_sparse() instead.")
            if is_tensor(plan):
                plan = plan.new_zeros(n, m).index_put_((self.rows, self.columns), plan, True)
            else:
                plan = self.to_sparse().toarray()
        if self.device is None:
            return to_host(plan) if is_tensor(plan) else plan
        import torch

        return torch.as_tensor(plan).to(self.device, self.dtype)

    def to_sparse(self) -> Any:
        """The plan as a SciPy `coo_array` on the host."""
        from scipy.sparse import coo_array

        if self.rows is None:
            return coo_array(to_host(self.mass))
        where = tuple(to_host(index).astype(np.int64) for index in (self.rows, self.columns))
        return coo_array((to_host(self.mass), where), shape=self.shape)

    def moments(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Row masses, barycentres and spread of the plan over the targets `y`, on their device.

        For any z, `sum P_ij |z_i - y_j|^2 / 2` equals
        `sum mass_i |z_i - barycentre_i|^2 / 2 + spread`.
        """
        import torch

        mass = torch.as_tensor(self.mass).to(y)
        tiny = torch.finfo(y.dtype).tiny
        if self.rows is None:
            row_mass, column_mass = mass.sum(1), mass.sum(0)
            centre = column_mass @ y
            centred = y - centre
            offsets = mass @ centred / row_mass.clamp(min=tiny)[:, None]
            spread = column_mass @ centred.square().sum(1) - row_mass @ offsets.square().sum(1)
            return row_mass, centre + offsets, spread.clamp(min=0) / 2
        rows = torch.as_tensor(self.rows).to(y.device)
        targets = y.index_select(0, torch.as_tensor(self.columns).to(y.device))
        if isinstance(self.rows, np.ndarray) and np.array_equal(self.rows, np.arange(len(self.x))):
            return mass, targets, y.new_zeros(())
        row_mass = y.new_zeros(len(self.x)).index_add(0, rows, mass)
        shares = mass / row_mass[rows].clamp(min=tiny)
        centres = y.new_zeros(len(self.x), y.shape[1]).index_add(0, rows, shares[:, None] * targets)
        return row_mass, centres, mass @ (targets - centres[rows]).square().sum(1) / 2

    def transposed(self) -> Self:
        """The same plan, from y to x."""
        matrix = self.costs is not None and self.ground is None
        return replace(
            self,
            x=self.y,
            y=self.x,
            mass=self.mass.T if self.rows is None else self.mass,
            rows=self.columns,
            columns=self.rows,
            duals=self.duals and self.duals[::-1],
            costs=None if self.costs is None else self.costs.T,
            inputs=tuple(t.T if matrix and t is not None else t for t in self.inputs[::-1]),
        )

    def among(self, source: Cloud, target: Cloud) -> Self:
        """The same plan with empty rows and columns for weightless points of `source`, `target`."""
        if self.shape == (len(source.points), len(target.points)):
            return self
        whole = replace(self, x=source.points, y=target.points)
        if self.duals is not None:
            f, g = (np.full(size, np.nan) for size in whole.shape)
            for padded, cloud, own in zip((f, g), (source, target), self.duals, strict=True):
                padded[to_host(cloud.kept).astype(int)] = to_host(own)
            whole = replace(whole, duals=(f, g))
        if self.rows is not None:
            return replace(whole, rows=source.kept[self.rows], columns=target.kept[self.columns])
        plan = self.mass.new_zeros(whole.shape) if is_tensor(self.mass) else np.zeros(whole.shape)
        plan[source.kept[:, None], target.kept] = self.mass
        return replace(whole, mass=plan)

    def __repr__(self) -> str:
        return (
            f"Coupling(shape={self.shape}, cost={self.cost:.6g}, gap={self.gap:.2g}, "
            f"converged={self.converged}, solver={self.solver!r})"
        )
