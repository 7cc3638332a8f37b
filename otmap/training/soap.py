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

from otmap._runtime.host import imported

_STEPS_PER_BASIS = 25
_EARLY_BASES = (4, 10)
_STATISTICS_DECAY = 0.95
#: A larger matrix, like any vector, gets plain Adam: its eigenvectors would cost too much.
_LARGEST_SIDE = 512

_STATE = ("mean", "square", "left", "right", "rows", "columns")


class Soap(torch.optim.Optimizer):
    def __init__(
        self, weights: Iterable[Tensor], lr: float, betas: tuple[float, float], weight_decay: float
    ) -> None:
        super().__init__(weights, {"lr": lr, "betas": betas, "weight_decay": weight_decay})
        self._table: _Table | None = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The inherited one imports torch's compiler, which costs seconds and 100 MB."""
        self.param_groups.append(self.defaults | param_group)

    def warm_up(self) -> None:
        """Load or compile the kernels, on weights of no account."""
        spares = [self.param_groups[0]["params"][0].new_zeros(shape) for shape in ((2, 2), (2,))]
        for spare in spares:
            spare.grad = torch.ones_like(spare)
        Soap(spares, 0.0, (0.5, 0.5), 0.0).step()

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
        weights = group["params"]
        states = [self.state[weight] for weight in weights]
        for weight, state in zip(weights, states, strict=True):
            if not state:
                state.update(_initial_state(weight))
        if self._table is None or not self._table.describes(weights, states):
            self._table = _Table(weights, states)
        if not self._table.update([weight.grad for weight in weights], factors):
            for weight, state in zip(weights, states, strict=True):
                _update(group, rate, weight, weight.grad, **state)
        if count % _STEPS_PER_BASIS == 0 or count in _EARLY_BASES:
            for state in states:
                if "left" in state:
                    _change_basis(state)
            self._table = None

    step.hooked = True  # type: ignore[attr-defined]  # or torch wraps it for its profiler


class _Table:
    """The weights and their states by address, if the kernel can take them all."""

    def __init__(self, weights: Sequence[Tensor], states: Sequence[dict[str, Tensor]]) -> None:
        # Views of its own keep the memory alive, whatever becomes of the originals.
        self._held = [
            [weight.detach(), *(state[name].detach() for name in _STATE if name in state)]
            for weight, state in zip(weights, states, strict=True)
        ]
        self._marks = _marks(weights, states)
        self._usable = all(_is_plain(tensor) for own in self._held for tensor in own) and (
            imported("otmap._runtime.kernels.compiler").can_compile()
        )
        self._rows = np.zeros((len(weights), 3 + len(_STATE)), np.int64)
        for row, own in zip(self._rows, self._held if self._usable else (), strict=False):
            row[:2] = own[0].shape if len(own) > 3 else (1, own[0].numel())
            row[2 : 2 + len(own)] = [tensor.data_ptr() for tensor in own]
        self._spare = np.empty(3 * min(self._rows[:, :2].prod(1).max(), _LARGEST_SIDE**2), "f4")

    def describes(self, weights: Sequence[Tensor], states: Sequence[dict[str, Tensor]]) -> bool:
        return not self._usable or self._marks == _marks(weights, states)

    def update(self, gradients: Sequence[Tensor], factors: np.ndarray) -> bool:
        """torch has seen to it that a gradient has its weight's shape, type and device."""
        if self._usable:
            plain = [gradient.contiguous() for gradient in gradients]
            addresses = np.array([gradient.data_ptr() for gradient in plain], np.int64)
            kernels = imported("otmap._runtime.kernels.soap")
            kernels.update(self._rows, addresses, self._spare.ctypes.data, factors, kernels.TURN)
        return self._usable


def _is_plain(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.dtype == torch.float32 and tensor.is_contiguous()


def _marks(weights: Sequence[Tensor], states: Sequence[dict[str, Tensor]]) -> list[int]:
    """They change when a weight is moved, or a state is loaded."""
    tensors = [*weights, *(state["square"] for state in states)]
    return [tensor.data_ptr() for tensor in tensors if tensor.is_cpu]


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
