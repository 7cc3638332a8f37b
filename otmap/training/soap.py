"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

The small networks here need several times fewer steps with it than with Adam, which torch's
other optimisers do not match on a CPU.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otmap.host import imported

_STEPS_PER_BASIS = 25
_EARLY_BASES = (4, 10)
_STATISTICS_DECAY = 0.95
#: A larger matrix, like any vector, gets plain Adam: its eigenvectors would cost too much.
_LARGEST_SIDE = 512

_Update = Callable[[np.ndarray, np.ndarray], None]


class Soap(torch.optim.Optimizer):
    def __init__(
        self, weights: Iterable[Tensor], lr: float, betas: tuple[float, float], weight_decay: float
    ) -> None:
        super().__init__(weights, {"lr": lr, "betas": betas, "weight_decay": weight_decay})
        #: Each weight's update, which holds until its `square` is replaced.
        self._compiled: dict[int, tuple[Tensor, _Update | None]] = {}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The inherited one imports torch's compiler, which costs seconds and 100 MB."""
        self.param_groups.append(self.defaults | param_group)

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        group = self.param_groups[0]
        count = group["steps"] = group.get("steps", 0) + 1
        first, second = group["betas"]
        rate = group["lr"] * math.sqrt(1 - second**count) / (1 - first**count)
        decay = _STATISTICS_DECAY * (count % 2 == 0)
        factors = np.array(
            [first, second, rate, 1 - group["lr"] * group["weight_decay"], decay], "f4"
        )
        for weight in group["params"]:
            if not (state := self.state[weight]):
                state.update(_initial_state(weight))
            if self._compiled.get(id(weight), [None])[0] is not state["square"]:
                self._compiled[id(weight)] = state["square"], _compiled_update(weight, state)
            if (update := self._compiled[id(weight)][1]) is None:
                _update(group, rate, weight, weight.grad, **state)
            else:
                update(weight.grad.numpy(), factors)
            if "left" in state and (count % _STEPS_PER_BASIS == 0 or count in _EARLY_BASES):
                _change_basis(state)

    step.hooked = True  # type: ignore[attr-defined]  # or torch wraps it for its profiler


def _compiled_update(weight: Tensor, state: dict[str, Tensor]) -> _Update | None:
    """On views of the weight and its state, if the kernels can take those."""
    if not (weight.is_cpu and weight.dtype == torch.float32 and weight.is_contiguous()):
        return None
    kernels, own = imported("otmap.kernels.soap"), weight.detach().numpy()
    if "left" not in state:
        own, mean, square = (
            a.reshape(-1) for a in (own, state["mean"].numpy(), state["square"].numpy())
        )
        return lambda gradient, factors: kernels.update_plain(
            own, gradient.reshape(-1), mean, square, factors
        )
    arrays = [
        state[name].numpy() for name in ("mean", "square", "left", "right", "rows", "columns")
    ]
    spare = np.empty((3, *own.shape), np.float32)
    return lambda gradient, factors: kernels.update_matrix(own, gradient, *arrays, spare, factors)


def _update(
    group: dict[str, Any],
    rate: float,
    weight: Tensor,
    gradient: Tensor,
    mean: Tensor,
    square: Tensor,
    left: Any = None,
    right: Any = None,
    rows: Any = None,
    columns: Any = None,
) -> None:
    first, second = group["betas"]
    if group["weight_decay"]:
        weight *= 1 - group["lr"] * group["weight_decay"]
    mean += (1 - first) * (gradient - mean)
    turned = gradient if left is None else left.T @ gradient @ right
    square += (1 - second) * (turned * turned - square)
    if left is None:
        weight -= rate * mean / (square**0.5 + 1e-10)
        return
    weight -= left @ (rate * (left.T @ mean @ right) / (square**0.5 + 1e-10)) @ right.T
    if group["steps"] % 2 == 0:
        for statistics, side in ((rows, gradient), (columns, gradient.T)):
            statistics *= _STATISTICS_DECAY
            statistics += side @ side.T


def _initial_state(weight: Tensor) -> dict[str, Tensor]:
    state = {"mean": torch.zeros_like(weight), "square": torch.zeros_like(weight)}
    if weight.ndim == 2 and max(weight.shape) <= _LARGEST_SIDE and weight.device.type != "mps":
        rows, columns = (weight.new_zeros(size, size) for size in weight.shape)
        left, right = (zeros.clone().fill_diagonal_(1) for zeros in (rows, columns))
        state |= {"rows": rows, "columns": columns, "left": left, "right": right}
    return state


def _change_basis(state: dict[str, Tensor]) -> None:
    left, right = _eigenvectors(state["rows"]), _eigenvectors(state["columns"])
    # Carry the variances over as if the old coordinates were uncorrelated.
    carried = (left.T @ state["left"]).square() @ state["square"]
    state["square"] = carried @ (state["right"].T @ right).square()
    # Contiguous, as a checkpoint stores them, so that a resumed run rounds alike.
    state["left"], state["right"] = left.contiguous(), right.contiguous()


def _eigenvectors(statistics: Tensor) -> Tensor:
    # LAPACK fails to converge on some matrices that are singular, or that hold NaN.
    scaled = (statistics / statistics.trace()).nan_to_num(0, 0, 0)
    ramp = torch.linspace(1e-7, 2e-7, len(scaled), device=scaled.device, dtype=scaled.dtype)
    return torch.linalg.eigh(scaled + ramp.diag())[1]
