"""Send checked rows along a route, a few thousand at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from otmap._runtime.cores import usable_cores
from otmap._runtime.devices import full_precision, moved_like
from otmap._runtime.workers import side_by_side
from otmap.errors import DataError
from otmap.interfaces.map import Map
from otmap.samples.coordinates import Coordinates
from otmap.samples.points import empty_like
from otmap.samples.wide import PIECE_VALUES
from otmap.transport.model import CHUNK_ROWS, Model
from otmap.transport.route import Route

#: From this many chunks, the cores gain more from a chunk each than from sharing its operations.
_CHUNKS_FOR_THREADS = 8


@dataclass(frozen=True)
class Mover:
    """Its points are in the user's units, and its conditions are encoded."""

    model: Model
    coordinates: Coordinates

    def chunks(self, values: Tensor) -> Iterator[slice]:
        size = min(CHUNK_ROWS, max(1, PIECE_VALUES // values.shape[1]))
        size *= 1 if self.coordinates.scale.device.type == "cpu" else 64
        return (slice(first, first + size) for first in range(0, len(values), size))

    def encoded(
        self, values: Tensor, condition: Tensor | None, rows: slice
    ) -> tuple[Tensor, Tensor | None]:
        """Those rows in the coordinates of the cost, with their conditions, on the map's device."""
        home = self.coordinates.scale
        given = None if condition is None else moved_like(condition[rows], home)
        return self.coordinates.encode(moved_like(values[rows], home)), given

    @full_precision()
    def move(
        self, values: Tensor, condition: Tensor | None, route: Route, shared: Tensor | None = None
    ) -> Tensor:
        """`shared` gets each row's shared mass, and how sure it is to have a counterpart."""
        moved, finish = empty_like(values), self.model.finish_of(route.inverse)
        tracked, inferring = torch.is_grad_enabled(), torch.is_inference_mode_enabled()

        def move_chunk(rows: slice, own: Route) -> None:
            with torch.inference_mode(inferring), torch.set_grad_enabled(tracked):
                start, given = self.encoded(values, condition, rows)
                known = None if finish.shared is None else finish.shared(start, given)
                end = self.travelled(values[rows], start, given, own, known)
                moved[rows] = end if route.t else values[rows]
                if shared is not None:
                    known = (
                        self.model.assessed(start, given, own.inverse) if known is None else known
                    )
                    shared[rows] = 1 if known is None else moved_like(known[:, -2:], shared)

        jobs = [partial(move_chunk, rows, route.for_next_rows()) for rows in self.chunks(values)]
        many = len(jobs) >= _CHUNKS_FOR_THREADS and not tracked and self._suits_threads(values)
        side_by_side(jobs, usable_cores() if many else 1)
        if not bool(moved.detach().sum().isfinite()) and not bool(moved.isfinite().all()):
            raise DataError(
                "The map overflowed: some points are vastly larger than its training data. "
                "Check their units."
            )
        return moved

    def _suits_threads(self, values: Tensor) -> bool:
        networks = (each for each in self.model.modules() if isinstance(each, Map))
        on_host = values.is_cpu and self.coordinates.scale.is_cpu
        return on_host and not any(each.uses_global_generator for each in networks)

    def travelled(
        self,
        points: Tensor,
        start: Tensor,
        condition: Tensor | None,
        route: Route,
        shared_mass: Tensor | None = None,
    ) -> Tensor:
        """Where the route takes `points`, which are `start` encoded."""
        model, t, cost = self.model, route.t, self.coordinates.cost
        finish = model.finish_of(route.inverse)
        image = model.unfinished(start, condition, route.inverse, route.generator)
        end = finish(start, image, condition, shared_mass)
        if t == 1:
            moved = finish.exactly(self.coordinates.decode(end), end)
        else:
            reached = cost.path(start, end, t)
            bend = model.bend(start, image, t, condition, route.inverse, route.generator)
            reached = reached if bend is None else finish.bent(start, reached, bend, condition)
            moved = self.coordinates.decode(reached)
        moved = moved_like(moved, points)
        if cost.quadratic or not cost.flat:
            return moved
        # A value that does not move keeps its last digits, which undoing a transform would round.
        return torch.where((end == start).to(points.device), points, moved)
