"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

The small networks here need several times fewer steps with it than with Adam, which torch's
other optimisers do not match on a CPU.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_STEPS_PER_BASIS = 25
_EARLY_BASES = (4, 10)
_STATISTICS_DECAY = 0.95
#: A larger matrix, like any vector, gets plain Adam: its eigenvectors would cost too much.
_LARGEST_SIDE = 512


class Soap(torch.optim.Optimizer):
    def __init__(
        self, weights: Iterable[Tensor], lr: float, betas: tuple[float, float], weight_decay: float
    ) -> None:
        super().__init__(weights, {"lr": lr, "betas": betas, "weight_decay": weight_decay})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The inherited one imports torch's compiler, which costs seconds and 100 MB."""
        self.param_groups.append(self.defaults | param_group)

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        group = self.param_groups[0]
        count = group["steps"] = group.get("steps", 0) + 1
        first, second = group["betas"]
        rate = group["lr"] * math.sqrt(1 - second**count) / (1 - first**count)
        for weight in group["params"]:
            gradient, state = weight.grad, self.state[weight]
            if not state:
                state.update(_initial_state(weight))
            if group["weight_decay"]:
                weight.mul_(1 - group["lr"] * group["weight_decay"])
            mean, square = state["mean"].lerp_(gradient, 1 - first), state["square"]
            if "left" not in state:
                square.lerp_(gradient * gradient, 1 - second)
                weight.addcdiv_(mean, square.sqrt().add_(1e-10), value=-rate)
                continue
            left, right = state["left"], state["right"]
            square.lerp_((left.T @ gradient @ right).square_(), 1 - second)
            direction = (left.T @ mean @ right).div_(square.sqrt().add_(1e-10))
            weight.addmm_(left @ direction, right.T, alpha=-rate)
            if count % 2 == 0:
                state["rows"].addmm_(gradient, gradient.T, beta=_STATISTICS_DECAY)
                state["columns"].addmm_(gradient.T, gradient, beta=_STATISTICS_DECAY)
            if count % _STEPS_PER_BASIS == 0 or count in _EARLY_BASES:
                _change_basis(state)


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
