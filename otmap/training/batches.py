"""Draw batches. The k-th depends only on the seed and k, so a resumed run sees the same ones."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from torch import Tensor

from otmap._runtime.workers import Workers
from otmap.errors import PluginError
from otmap.interfaces.batch import Batch, Pair
from otmap.interfaces.cost import Cost
from otmap.interfaces.solver import CouplingSolver
from otmap.registry import create
from otmap.samples.resampling import weighted_order
from otmap.training.bisection import match_by_bisection
from otmap.training.settings import DEFAULT_SOLVER, Method

_BLOCK = 4096
_MATCHING_TOLERANCE = 1e-2
_MOST_SHARED_BLOCKS = 256
#: A smaller sample is matched by bisection, and anew only after so many passes.
_SMALL_SAMPLES, _SMALL_PASSES = 10_000, 32
#: Passes over each round of fresh points. More would overfit the round, and fewer would spend the
#: time on drawing or matching it.
PASSES_PER_ROUND, PASSES_PER_MATCHED_ROUND = 6, 4

#: The pairs of a round, counted from 1, on the host and in the coordinates of the cost.
Supply = Callable[[int], Sequence[Pair]]


class Matchings:
    """Matched blocks, which the candidates that train on one fold would each compute alike."""

    def __init__(self) -> None:
        self._found: dict[Hashable, tuple[threading.Lock, list[np.ndarray]]] = {}

    def get(self, key: Hashable, match: Callable[[], np.ndarray]) -> np.ndarray:
        if len(self._found) >= _MOST_SHARED_BLOCKS and key not in self._found:
            return match()
        lock, result = self._found.setdefault(key, (threading.Lock(), []))
        with lock:
            if not result:
                result.append(match())
        return result[0]


class Matcher(NamedTuple):
    """Pairs points roughly, only so that a batch's two sides err alike."""

    solver: CouplingSolver
    cost: Cost
    #: Passes over the points before they are matched anew.
    passes: int = 8
    #: A small fit would spend longer on compiling a solver than on training.
    is_small: bool = False

    @property
    def block(self) -> int:
        """Points that are matched together. Another cost needs its whole matrix."""
        return _BLOCK if self.cost.quadratic else _BLOCK // 2

    def serves(self, points: int, batch_size: int) -> bool:
        """A batch that holds most of a side has little noise left to cancel."""
        return points >= 2 * batch_size

    def __call__(self, x: Tensor, y: Tensor, seed: int) -> np.ndarray:
        """Each row above its own partner. Where ties make a plan split points, it keeps to them."""
        if self.is_small:
            return np.stack([np.arange(len(x)), match_by_bisection(x.numpy(), y.numpy())])
        found = self.solver(x.numpy(), y.numpy(), tolerance=_MATCHING_TOLERANCE, cost=self.cost)
        plan = found.to_sparse()
        # SciPy before 1.15 takes only 32-bit indices.
        where = plan.row.astype(np.int32), plan.col.astype(np.int32)
        partners = maximum_bipartite_matching(csr_array((plan.data, where), plan.shape), "column")
        return np.stack([np.arange(len(x)), partners])


class PairDrawer(NamedTuple):
    """Draws pairs from plans, for an objective that learns from the pairs themselves."""

    solver: CouplingSolver
    cost: Cost
    block: int
    tolerance: float | None
    passes: int = 64

    def serves(self, points: int, batch_size: int) -> bool:
        return True

    def __call__(self, x: Tensor, y: Tensor, seed: int) -> np.ndarray:
        """As many rows as there are points, above their partners."""
        pairs = []
        # A batch may be larger than a plan.
        for rows in np.array_split(np.arange(len(x)), -(-len(x) // self.block)):
            sides = x.numpy()[rows], y.numpy()[rows]
            plan = self.solver(*sides, tolerance=self.tolerance, cost=self.cost)
            pairs.append(rows[np.stack(plan.pairs(seed=seed))])
        return np.hstack(pairs)


def pairing_for(method: Method) -> Matcher | PairDrawer | None:
    recipe, solver, cost = method.recipe, method.solver, method.task.cost
    if recipe.plan_size:
        if solver is None:
            raise PluginError(f"The recipe of '{method.name}' has a plan_size. Set uses_solver.")
        size = min(recipe.plan_size, solver.practical_size if cost.quadratic else _BLOCK // 2)
        return PairDrawer(solver, cost, size, recipe.plan_tolerance)
    if not recipe.matched_batches:
        return None
    if method.task.samples < _SMALL_SAMPLES and cost.quadratic:
        return Matcher(create("solver", DEFAULT_SOLVER), cost, _SMALL_PASSES, is_small=True)
    return Matcher(create("solver", DEFAULT_SOLVER), cost)


class _Sampler:
    """One sample, drawn in shuffled passes, so that every point is used equally often."""

    def __init__(self, points: Tensor, weights: Tensor, key: tuple[int, ...]) -> None:
        self._points, self._weights, self._key = points, weights.numpy(), key
        self._shuffle: tuple[int, Tensor] | None = None

    def draw(self, number: int, size: int) -> Tensor:
        epoch, place = divmod(number, len(self._points) // size)
        if self._shuffle is None or self._shuffle[0] != epoch:
            order = weighted_order(self._weights, np.random.default_rng([*self._key, epoch]))
            self._shuffle = epoch, torch.from_numpy(order).to(self._points.device)
        return self._points[self._shuffle[1][place * size : (place + 1) * size]]


class _IndependentSampler:
    """Source and target points, drawn independently."""

    def __init__(self, pair: Pair, host: Pair, seed: int, index: int) -> None:
        self._source = _Sampler(pair.x, host.a, (seed, 1, index))
        self._target = _Sampler(pair.y, host.b, (seed, 2, index))

    def draw(self, number: int, size: int) -> tuple[Tensor, Tensor]:
        return self._source.draw(number, size), self._target.draw(number, size)


class _MatchedSampler:
    """Each source point with its partner under an optimal plan between two random blocks.

    Each side is still a fair sample. But the two now err alike, so the noise of a loss that
    compares their means mostly cancels.
    """

    def __init__(
        self,
        pair: Pair,
        host: Pair,
        seed: int,
        index: int,
        matcher: Matcher | PairDrawer,
        shared: Matchings | None,
        workers: Workers,
    ) -> None:
        self._shared, self._workers = shared, workers
        self._pair, self._host, self._key, self._matcher = pair, host, (seed, 5, index), matcher
        self._length = max(len(pair.x), len(pair.y))
        self._matching = -1
        self._rows = np.empty((2, 0), int)
        self._matched: dict[int, np.ndarray] = {}
        self._visit: tuple[int, Tensor, Tensor] | None = None

    def draw(self, number: int, size: int) -> tuple[Tensor, Tensor]:
        blocks = min(-(-self._length // self._matcher.block), self._length // size)
        visit, place = divmod(number, self._length // blocks // size)
        epoch, block = divmod(visit, blocks)
        if self._visit is None or self._visit[0] != visit:
            rows = self._block(epoch // self._matcher.passes, block, blocks)
            order = np.random.default_rng([*self._key, 1, visit]).permutation(rows.shape[1])
            source, target = torch.from_numpy(rows[:, order]).to(self._pair.x.device)
            self._visit = visit, self._pair.x[source], self._pair.y[target]
        drawn = slice(place * size, (place + 1) * size)
        return self._visit[1][drawn].clone(), self._visit[2][drawn].clone()

    def _block(self, matching: int, block: int, blocks: int) -> np.ndarray:
        """The row numbers of a block's source points, above those of their partners."""
        host, shared = self._host, self._shared
        if matching != self._matching:
            rng = np.random.default_rng([*self._key, 0, matching])
            sides = [weighted_order(side.numpy(), rng, self._length) for side in (host.a, host.b)]
            self._matching, self._rows, self._matched = matching, np.stack(sides), {}

        def match(number: int) -> np.ndarray:
            source, target = self._rows[:, number::blocks]
            seed = np.random.default_rng([*self._key, 2, matching, number]).integers(2**62)
            rows, columns = self._matcher(host.x[source], host.y[target], int(seed))
            return np.stack([source[rows], target[columns]])

        def find(number: int) -> np.ndarray:
            key = id(host), matching, number, blocks
            return match(number) if shared is None else shared.get(key, partial(match, number))

        if block not in self._matched:
            ahead = range(block, min(blocks, block + self._workers.threads))
            self._matched |= zip(ahead, self._workers.map("matchings", find, ahead), strict=True)
        return self._matched[block]


class BatchStream:
    """Batches from each condition in turn, in an order shuffled anew on every round of them.

    `pairs` are on the training device; `host_pairs` are the same on the host, for their weights.
    With a `matcher`, row i of a batch's source goes with row i of its target.
    """

    def __init__(
        self,
        pairs: Sequence[Pair],
        host_pairs: Sequence[Pair],
        batch_size: int,
        seed: int,
        matcher: Matcher | PairDrawer | None = None,
        shared: Matchings | None = None,
        workers: Workers | None = None,
    ) -> None:
        self._pairs, self._batch_size, self._seed = pairs, batch_size, seed
        self._samplers = [
            _MatchedSampler(pair, host, seed, index, matcher, shared, workers or Workers(1))
            if matcher is not None and matcher.serves(min(len(pair.x), len(pair.y)), batch_size)
            else _IndependentSampler(pair, host, seed, index)
            for index, (pair, host) in enumerate(zip(pairs, host_pairs, strict=True))
        ]

    def __getitem__(self, number: int) -> Batch:
        turn, index = divmod(number, len(self._pairs))
        if len(self._pairs) > 1:
            index = np.random.default_rng([self._seed, 3, turn]).permutation(len(self._pairs))[
                index
            ]
        pair = self._pairs[index]
        size = min(self._batch_size, len(pair.x), len(pair.y))
        return Batch(*self._samplers[index].draw(turn, size), pair.condition_rows(size))


class FreshStream:
    """Batches from one round of points after another. Only the current round is held."""

    def __init__(self, stream_of: Callable[[int], BatchStream], batches_per_round: int) -> None:
        self._stream_of, self._length = stream_of, batches_per_round
        self._current: tuple[int, BatchStream] | None = None

    def __getitem__(self, number: int) -> Batch:
        turn, place = divmod(number, self._length)
        if self._current is None or self._current[0] != turn:
            self._current = turn, self._stream_of(turn)
        return self._current[1][place]
