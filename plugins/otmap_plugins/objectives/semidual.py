"""The semi-dual problem, with an amortised conjugate (Amos, 2023)."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from otmap import Batch, Learner, Objective, Pair, Recipe, Spec, Task
from otmap.errors import require
from otmap.toolkit import conjugate_point, imported
from otmap_plugins.maps.fusing import as_arrays
from otmap_plugins.objectives.dual import BRISK, SHORT, STEADY, dual_recipe, potential_and_image
from otmap_plugins.objectives.recipes import network_options
from otmap_plugins.objectives.semidual_costs import loss_under_cost
from otmap_plugins.objectives.two_way import mean_square

_BOX_MARGIN = 0.1
_ANCHORS = 512
#: In more dimensions no source point lies near another local maximum, so this share of a batch
#: is searched from a second start.
_ANCHORS_SUFFICE_UP_TO, _SEARCHED_TWICE = 32, 0.25
#: From this many dimensions and points, the search's error is larger than the sample's.
_LONG_SEARCH_DIMENSIONS, _LONG_SEARCH_SAMPLES = 16, 50_000
_SHORTFALL_WEIGHT = 0.1
#: Beyond this budget, the large network starts at a lower learning rate.
_FULL_RATE_SECONDS = 100
_MOST_SMOOTHING, _LAST_BLUR_SHARE = 0.85, 0.05
#: So many points hardly overfit, and more blur would only hide their thin directions.
_VAST_SAMPLES, _VAST_SMOOTHING = 500_000, 0.07
#: A few passes in a few dimensions cannot overfit, and have no steps to spare for undoing a blur.
_POINTS_PER_BRIEF_STEP, _SHARP_DIMENSIONS, _BRIEF_SMOOTHING = 50, 3, 0.05


class SemiDual(Objective):
    """Minimises E f(x) + E f*(y); the map is the gradient of f.

    A second network guesses the x at which x.y - f(x) peaks. `refine` ascent steps correct the
    guess, and the network learns from the correction. By default there are 5: 3 on a convex
    potential, and 7 to 11 on a large sample in many dimensions.
    `convex` makes `icnn` the default map, which overfits less.

    Otherwise the samples are blurred, less and less as training goes on, so that coarse structure
    is learnt first and early stopping picks the finest scale that the data supports. `smoothing`
    is the first blur, relative to the data's spread; by default it shrinks as the sample grows.
    Under another cost than the default there is no blur.
    """

    uses_global_generator = False
    needs = "potential"
    supports_inverse = supports_costs = True
    draws = False

    def __init__(
        self, refine: int | None = None, convex: bool = False, smoothing: float | None = None
    ) -> None:
        require(
            refine is None or 1 <= refine <= 1000, f"refine must be from 1 to 1000, not {refine}."
        )
        require(0 <= (smoothing or 0) < 1, f"smoothing must be from 0 to below 1, not {smoothing}.")
        self.refine, self.convex, self.smoothing = refine, convex, smoothing

    def recipe(self, task: Task) -> Recipe:
        if not task.cost.quadratic:
            return dual_recipe(task, self.convex, STEADY)
        recipe = dual_recipe(task, self.convex, SHORT if self.convex or task.convex_arch else BRISK)
        if not _is_ample(task) or "fourier" in recipe.arch_options:
            return recipe
        if task.dim <= _ANCHORS_SUFFICE_UP_TO:
            return recipe.override(arch_options={**recipe.arch_options, "width": 96})
        # A large network that trains for long at the usual rate grows too rough for the search.
        shortness = min(1, _FULL_RATE_SECONDS / (task.seconds or 1))
        return recipe.override(
            arch_options={**recipe.arch_options, "width": 160, "depth": 4},
            learning_rate=recipe.learning_rate * shortness**0.3,
        )

    def build(self, learner: Learner) -> None:
        # The guessing network maps target to source, so it serves as the inverse.
        learner.ensure_inverse(Spec("mlp", network_options(learner.task) | {"depth": 2}))

    def initialize(self, learner: Learner, pairs: Sequence[Pair]) -> None:
        # The conjugate need only be taken over the source's support. Far from it the potential
        # is untrained, and a search that strays there can run away.
        source = torch.cat([pair.x for pair in pairs])
        low, high = source.amin(0), source.amax(0)
        margin = _BOX_MARGIN * (high - low)
        learner.register_buffer("box", torch.stack([low - margin, high + margin]))

    def loss(self, learner: Learner, batch: Batch) -> Tensor:
        if not learner.task.cost.quadratic:
            return loss_under_cost(learner, batch, self._search(learner, len(batch.y))[0])
        network, condition = learner.map, batch.condition
        blur = self._blur(learner)
        x, y = _blurred(batch.x, blur), _blurred(batch.y, blur)
        guesser = learner.ensure_inverse()
        guess = guesser(y, condition)
        at_source, image = potential_and_image(network, x, condition, differentiable=False)
        best = (y @ x[:_ANCHORS].T - at_source[:_ANCHORS].detach()).argmax(1)
        peak = self._peak(learner, y, guess, x[best], condition)
        at_peak, reached = potential_and_image(network, peak, condition, differentiable=True)
        # Without a charge for the slope that is left, f would gain by growing too rough to climb.
        # The logarithm keeps an outlier, or a lost search, from swamping the gradient.
        shortfall = _SHORTFALL_WEIGHT * y.shape[1] * (reached - y).square().mean(1).log1p()
        conjugate = (peak * y).sum(1) - at_peak + shortfall

        # A potential that is not convex can trap the search at a false peak, and lower the loss
        # without bound. So a source point that scores higher takes the peak's place...
        anchored = (x[best] * y).sum(1) - at_source[best]
        peak = torch.where((anchored > conjugate)[:, None], x[best], peak)
        # ...and the guesses also learn to undo the map, which keeps them among the source points.
        guessing = mean_square(guess - peak) + mean_square(guesser(image, condition) - x)
        return (at_source + conjugate.maximum(anchored)).mean() + guessing

    def gradients(self, learner: Learner, batch: Batch) -> tuple[Tensor, Tensor] | None:
        if (
            type(self).loss is not _WRITTEN_OUT
            or learner.helpers
            or not learner.task.cost.quadratic
        ):
            return None
        if batch.x.dtype != torch.float32 or (networks := _fused(learner)) is None:
            return None
        fused, (steps, twice) = (
            imported("otmap_plugins.fused.semidual"),
            self._search(learner, len(batch.y)),
        )
        (x, condition), y = as_arrays(batch.x, batch.condition), batch.y.numpy()
        search = fused.Search(steps, _ANCHORS, twice, _SHORTFALL_WEIGHT)
        box, blur = learner.get_buffer("box").numpy(), self._blur(learner)
        loss, gradient = fused.semidual_gradients(*networks, x, y, condition, box, blur, search)
        return torch.from_numpy(np.array(loss, np.float32)), torch.from_numpy(gradient)

    def _search(self, learner: Learner, rows: int) -> tuple[int, int]:
        """Its steps, and the targets for which it also starts at an anchor."""
        convex, task = learner.map.convex, learner.task
        once = convex or task.dim <= _ANCHORS_SUFFICE_UP_TO or _is_ample(task)
        far = task.dim >= _LONG_SEARCH_DIMENSIONS and task.samples >= _LONG_SEARCH_SAMPLES
        longest = _is_ample(task) and task.dim > _ANCHORS_SUFFICE_UP_TO
        steps = self.refine or (3 if convex else 11 if longest else 7 if far else 5)
        return steps, 0 if once else int(_SEARCHED_TWICE * rows)

    @torch.no_grad()
    def _peak(
        self, learner: Learner, y: Tensor, guess: Tensor, anchor: Tensor, condition: Tensor | None
    ) -> Tensor:
        """Search from each guess. In many dimensions, search from some anchors as well."""
        network, box = learner.map, learner.get_buffer("box")
        refine, twice = self._search(learner, len(y))
        if not twice:
            return conjugate_point(network, y, guess, condition, refine, box)
        rows = torch.arange(len(y) + twice, device=y.device) % len(y)
        targets, condition = y[rows], None if condition is None else condition[rows]
        starts = torch.cat([guess, anchor[:twice]])
        peaks = conjugate_point(network, targets, starts, condition, refine, box)
        heights = (peaks * targets).sum(1) - network.potential(peaks, condition)
        higher = heights[len(y) :] > heights[:twice]
        peaks[:twice] = torch.where(higher[:, None], peaks[len(y) :], peaks[:twice])
        return peaks[: len(y)]

    def _blur(self, learner: Learner) -> float:
        task, first = learner.task, self.smoothing
        if first is None:
            scott = task.samples_per_pair ** (-1 / (task.dim + 4))
            # In many dimensions Scott's rule stays near 1, which wastes a large sample's steps.
            most = _MOST_SMOOTHING * min(1, 5000 / task.samples_per_pair) ** 0.3
            if task.samples_per_pair >= _VAST_SAMPLES:
                most = _VAST_SMOOTHING
            first = 0.0 if learner.map.convex else min(most, scott)
            brief = task.steps is not None and task.steps * _POINTS_PER_BRIEF_STEP <= task.samples
            if brief and task.dim <= _SHARP_DIMENSIONS:
                first = min(first, _BRIEF_SMOOTHING)
        return first * _LAST_BLUR_SHARE**learner.progress


def _is_ample(task: Task) -> bool:
    """Whether the network limits the fit, and not its sample or a short run."""
    return task.samples_per_pair >= _VAST_SAMPLES and task.seconds is not None


#: The loss whose gradients the tape knows.
_WRITTEN_OUT = SemiDual.loss


_WEIGHTS: WeakKeyDictionary[Learner, tuple[int, Any]] = WeakKeyDictionary()


def _fused(learner: Learner) -> list[Any] | None:
    """Both networks' weights for a tape. An optimiser changes them in place, so the views last."""
    address = next(learner.map.parameters()).data_ptr()
    if (known := _WEIGHTS.get(learner)) is None or known[0] != address:
        weights_of = imported("otmap_plugins.fused.network").weights_of
        found = [weights_of(each) for each in (learner.map, learner.inverse)]
        usable = None not in found and not learner.ensure_inverse().has_potential
        known = _WEIGHTS[learner] = address, found if usable else None
    return known[1]


def _blurred(points: Tensor, blur: float) -> Tensor:
    """Add differences of other points as noise, in a way that keeps the mean and covariance."""
    if not blur:
        return points
    noise = points.roll(1, 0) - points.roll(2, 0)
    return points.mean(0).lerp(points, (1 - blur**2) ** 0.5).add_(noise, alpha=blur / 2**0.5)
