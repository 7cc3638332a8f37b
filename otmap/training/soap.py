"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

The small networks here need several times fewer steps with it than with Adam, which torch's
other optimisers do not match on a CPU.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otmap._runtime.tapes.routines import can_record
from otmap._runtime.tapes.tape import Tape

_STEPS_PER_BASIS = 25
_EARLY_BASES = (4, 10)
_STATISTICS_DECAY = 0.95
#: A larger matrix, like any vector, gets plain Adam: its eigenvectors would cost too much.
_LARGEST_SIDE = 512

State = dict[str, Tensor]


class Soap(torch.optim.Optimizer):
    def __init__(
        self, weights: Iterable[Tensor], lr: float, betas: tuple[float, float], weight_decay: float
    ) -> None:
        super().__init__(weights, {"lr": lr, "betas": betas, "weight_decay": weight_decay})
        self._recorded: _Recorded | None = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The inherited one imports torch's compiler, which costs seconds and 100 MB."""
        self.param_groups.append(self.defaults | param_group)

    def warm_up(self) -> None:
        """Compile the step, on weights of no account."""
        spares = [self.param_groups[0]["params"][0].new_zeros(shape) for shape in ((2, 17), (17,))]
        for spare in spares:
            spare.grad = torch.ones_like(spare)
        Soap(spares, 0.0, (0.5, 0.5), 0.0).step()

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        group = self.param_groups[0]
        count = group["steps"] = group.get("steps", 0) + 1
        (first, second), weights = group["betas"], group["params"]
        rate = group["lr"] * math.sqrt(1 - second**count) / (1 - first**count)
        factors = first, second, rate, 1 - group["lr"] * group["weight_decay"]
        states, observes = [self.state[weight] for weight in weights], count % 2 == 0
        if self._recorded is None or self._recorded.marks != _marks(weights, states):
            for weight, state in zip(weights, states, strict=True):
                _make_ready(weight, state)
            tensors = [*weights, *(tensor for state in states for tensor in state.values())]
            plain = can_record() and all(map(_is_plain, tensors))
            self._recorded = _Recorded(weights, states) if plain else None
        if self._recorded is not None:
            self._recorded.update([weight.grad for weight in weights], factors, observes)
        else:
            for weight, state in zip(weights, states, strict=True):
                _update(weight, weight.grad, state, factors, observes)
        if count % _STEPS_PER_BASIS == 0 or count in _EARLY_BASES:
            for state in states:
                if "left" in state:
                    _change_basis(state)

    step.hooked = True  # type: ignore[attr-defined]  # or torch wraps it for its profiler


def _update(
    weight: Tensor, gradient: Tensor, state: State, factors: Sequence[float], observes: bool
) -> None:
    left, right = state.get("left"), state.get("right")
    mean, square = state["mean" if left is None else "turned_mean"], state["square"]
    turned = gradient if left is None or right is None else left.T @ gradient @ right
    new_mean, new_square, move = _adam(turned, mean, square, *factors[:3])
    mean.copy_(new_mean)
    square.copy_(new_square)
    weight.mul_(factors[3]).add_(move if left is None or right is None else left @ move @ right.T)
    if observes and left is not None:
        for name, side in (("rows", gradient), ("columns", gradient.T)):
            state[name].addmm_(side, side.T, beta=_STATISTICS_DECAY)


def _adam(gradient: Any, mean: Any, square: Any, first: Any, second: Any, rate: Any) -> Any:
    """The new running means, and the move. It takes tensors, or the lanes of a tape."""
    mean = mean + (1 - first) * (gradient - mean)
    square = square + (1 - second) * (gradient * gradient - square)
    return mean, square, -rate * mean / (square.sqrt() + 1e-10)


class _Recorded:
    """`_update` of all the weights on one tape, so that the GIL is passed only once."""

    def __init__(self, weights: Sequence[Tensor], states: Sequence[State]) -> None:
        self.marks, self._factors = _marks(weights, states), np.zeros((4, 1, 1), np.float32)
        self._gradients = [torch.empty_like(weight) for weight in weights]
        self._tapes = Tape(takes_turns=True), Tape(takes_turns=True)
        for observes, tape in enumerate(self._tapes):
            for each in zip(weights, self._gradients, states, strict=True):
                self._record(tape, *each, bool(observes))

    def _record(
        self, tape: Tape, tensor: Tensor, by_tensor: Tensor, state: State, observes: bool
    ) -> None:
        shape, (*factors, kept) = tensor.shape if "left" in state else (1, -1), self._factors
        weight, gradient = (each.detach().numpy().reshape(shape) for each in (tensor, by_tensor))
        own = {name: each.numpy() for name, each in state.items()}
        means = [own[name].reshape(shape) for name in own if "mean" in name]
        means.append(own["square"].reshape(shape))
        half, move = tape.matrix(*weight.shape), tape.matrix(*weight.shape)
        if "left" not in own:
            tape.set((*means, move), _adam, gradient, *means, *factors)
            tape.set(weight, lambda weight, kept, move: weight * kept + move, weight, kept, move)
            return
        tape.product(half, own["left"].T, gradient)
        tape.product(move, half, own["right"])
        tape.set((*means, move), _adam, move, *means, *factors)
        tape.product(half, own["left"], move)
        tape.set(weight, lambda weight, kept: weight * kept, weight, kept)
        tape.product(weight, half, own["right"].T, add=True)
        for name, side in (("rows", gradient), ("columns", gradient.T)) if observes else ():
            tape.set(own[name], lambda sums, kept: sums * kept, own[name], _STATISTICS_DECAY)
            tape.product(own[name], side, side.T, add=True)

    def update(self, gradients: Sequence[Tensor], factors: Sequence[float], observes: bool) -> None:
        for own, given in zip(self._gradients, gradients, strict=True):
            own.copy_(given)
        self._factors[:, 0, 0] = factors
        self._tapes[observes].play()


def _is_plain(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.dtype == torch.float32 and tensor.is_contiguous()


def _marks(weights: Sequence[Tensor], states: Sequence[State]) -> list[int]:
    """They change when a weight is moved, or a state is loaded."""
    tensors = [*weights, *(state["square"] for state in states if state)]
    return [tensor.data_ptr() for tensor in tensors if tensor.is_cpu]


def _make_ready(weight: Tensor, state: State) -> None:
    if not state:
        state |= {"mean": torch.zeros_like(weight), "square": torch.zeros_like(weight)}
        if weight.ndim == 2 and max(weight.shape) <= _LARGEST_SIDE and weight.device.type != "mps":
            rows, columns = (weight.new_zeros(size, size) for size in weight.shape)
            left, right = (zeros.clone().fill_diagonal_(1) for zeros in (rows, columns))
            state |= {"rows": rows, "columns": columns, "left": left, "right": right}
    # A new state has its mean in the weight's own basis, as an older checkpoint's does.
    if "left" in state and "mean" in state:
        state["turned_mean"] = state["left"].T @ state.pop("mean") @ state["right"]


def _change_basis(state: State) -> None:
    left, right = _eigenvectors(state["rows"]), _eigenvectors(state["columns"])
    down, across = left.T @ state["left"], state["right"].T @ right
    state["turned_mean"].copy_(down @ state["turned_mean"] @ across)
    # Carry the variances over as if the old coordinates were uncorrelated.
    state["square"].copy_(down.square() @ state["square"] @ across.square())
    state["left"].copy_(left)
    state["right"].copy_(right)


def _eigenvectors(statistics: Tensor) -> Tensor:
    # LAPACK fails to converge on some matrices that are singular, or that hold NaN.
    scaled = (statistics / statistics.trace()).nan_to_num(0, 0, 0)
    ramp = torch.linspace(1e-7, 2e-7, len(scaled), device=scaled.device, dtype=scaled.dtype)
    return torch.linalg.eigh(scaled + ramp.diag())[1]
