"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

The small networks here need several times fewer steps with it than with Adam, which torch's
other optimisers do not match on a CPU.
"""

import math
from collections.abc import Iterable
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


class Soap(torch.optim.Optimizer):
    def __init__(
        self, weights: Iterable[Tensor], lr: float, betas: tuple[float, float], weight_decay: float
    ) -> None:
        super().__init__(weights, {"lr": lr, "betas": betas, "weight_decay": weight_decay})
        #: Each weight and its state as arrays, which hold until `square` is replaced.
        self._views: dict[int, tuple[Tensor, dict[str, np.ndarray]]] = {}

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
            if not (state := self.state[weight]):
                state.update(_initial_state(weight))
            if weight.is_cpu and weight.dtype == torch.float32 and weight.is_contiguous():
                if self._views.get(id(weight), [None])[0] is not state["square"]:
                    views = {k: v.detach().numpy() for k, v in {"weight": weight, **state}.items()}
                    self._views[id(weight)] = state["square"], views
                arrays = self._views[id(weight)][1] | {"gradient": weight.grad.numpy()}
                _update_on_host(group, rate, arrays)
            else:
                _update(group, rate, weight, weight.grad, **state)
            if "left" in state and (count % _STEPS_PER_BASIS == 0 or count in _EARLY_BASES):
                _change_basis(state)


def _update_on_host(group: dict[str, Any], rate: float, arrays: dict[str, np.ndarray]) -> None:
    if "left" not in arrays:
        with np.errstate(all="ignore"):  # the loop looks for weights that are not finite
            _update(group, rate, **arrays)
        return
    kept, decay = (
        1 - group["lr"] * group["weight_decay"],
        _STATISTICS_DECAY * (group["steps"] % 2 == 0),
    )
    factors = np.array([*group["betas"], rate, kept, decay], np.float32)
    spare = np.empty((3, *arrays["weight"].shape), np.float32)
    imported("otmap.kernels.soap").update_matrix(**arrays, spare=spare, factors=factors)


def _update(
    group: dict[str, Any],
    rate: float,
    weight: Any,
    gradient: Any,
    mean: Any,
    square: Any,
    left: Any = None,
    right: Any = None,
    rows: Any = None,
    columns: Any = None,
) -> None:
    """In place, on arrays or tensors."""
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
