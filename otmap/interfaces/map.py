"""A network that moves points."""

from abc import ABC, abstractmethod
from contextlib import nullcontext, suppress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from otmap.interfaces.configurable import Configurable


def is_transformed(x: Tensor) -> bool:
    """Whether `torch.func` or `torch.export` is at work on `x`, which then has no values."""
    return torch.compiler.is_compiling() or _is_wrapped(x)


def _is_wrapped(x: Tensor) -> bool:
    with suppress(AttributeError):
        return torch._C._functorch.is_functorch_wrapped_tensor(x)
    try:
        x.data_ptr()  # a wrapped tensor has no storage of its own
    except RuntimeError:
        return True
    return False


class _PlainProducts(TorchFunctionMode):
    """`torch.export` loses track of the transposed weights that a layer saves for its gradient."""

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        if function is nn.functional.linear and not options:
            x, weight, bias = (*arguments, None)[:3]
            return x @ weight.t() if bias is None else x @ weight.t() + bias
        return function(*arguments, **options or {})


class Map(Configurable, nn.Module, ABC):
    """Points `(n, dim)` and an optional condition `(n, condition_dim)` in, points out.

    Options are the constructor's other keyword arguments. They are stored in the map file, so
    they are numbers, text, booleans or None. Everything else that the output depends on must be
    a parameter or a buffer. Rows are mapped independently.

    Training data is centred and has about unit scale, and the identity is then the Gaussian map,
    so a map should start near the identity.

    Attributes:
        dim: The number of columns of the points.
        condition_dim: The number of columns of the encoded condition, or 0.
        has_potential: Whether the map is the gradient of `potential`.
        convex: Whether that potential is convex in the points, whatever the parameters.
        trainable: False for a map that belongs to one objective, and that no other trains.
        owns_inverse: Whether it implements `inverse_image`, and so needs no second network.
        owns_path: Whether it implements `path_point`. Otherwise points travel in straight lines.
        can_draw: Whether it implements `drawn_image`. Its output is then the mean of the draws.
        uses_global_generator: As for `Objective`.

    Examples:
        >>> import otmap, torch
        >>> class Double(otmap.Map):
        ...     def forward(self, x, condition=None): return 2 * x
        >>> Double(dim=2)(torch.ones(1, 2)).tolist()
        [[2.0, 2.0]]
    """

    _kind = "map"
    _not_options = ("self", "dim", "condition_dim")

    has_potential: bool = False
    convex: bool = False
    trainable: bool = True
    owns_inverse: bool = False
    owns_path: bool = False
    can_draw: bool = False

    def __init__(self, dim: int, condition_dim: int = 0) -> None:
        super().__init__()
        self.dim = dim
        self.condition_dim = condition_dim

    @abstractmethod
    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """The images of the points `x`, each under its row of the encoded `condition`."""

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """The `(n,)` values `f(x, condition)` whose gradient is the map, if `has_potential`."""
        raise NotImplementedError(f"{type(self).__name__} has no potential. Try its form=gradient.")

    def inverse_image(self, y: Tensor, condition: Tensor | None = None) -> Tensor:
        """The points whose images under `condition` are `y`, if `owns_inverse`."""
        raise NotImplementedError(f"{type(self).__name__} has no inverse of its own.")

    def drawn_image(
        self, x: Tensor, condition: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        """One random image of each point `x` under `condition`, if `can_draw`.

        All random numbers come from `generator`, which is on the CPU whatever the map's device.
        """
        raise NotImplementedError(f"{type(self).__name__} cannot draw.")

    def path_point(
        self,
        x: Tensor,
        end: Tensor,
        t: Tensor,
        condition: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Where each point `x` is at time `t` on its way to its image `end`, if `owns_path`.

        `t` is a column of values from 0 to 1, with one row for all points or one for each of
        `condition`. With a `generator`, `end` was drawn, and the path is to be drawn too.
        """
        raise NotImplementedError(f"{type(self).__name__} has no path of its own.")

    def quick_conjugate(
        self, y: Tensor, guess: Tensor, condition: Tensor | None, steps: int
    ) -> Tensor | None:
        """Optional: a faster search for `f*(y) = max_x x.y - f(x)`, for the held-out score.

        It starts at `guess`, and takes at most `steps` gradients of f under `condition`.
        """
        return None

    def quick_image(self, x: Tensor, condition: Tensor | None) -> Tensor | None:
        """Optional: a faster `forward` of `x` under `condition`, where no gradient is wanted."""
        return None

    def counterparts(self, x: Tensor) -> Tensor | None:
        """Optional, for a corrector's map: two columns from 0 to 1 for the points `x`.

        The first is the share of a point's population that the other batches have too. The second
        is the probability that they have that population at all.
        """
        return None

    def adapt(self, x: Tensor) -> None:
        """See a sample `x` of the inputs once, before training."""

    def potential_gradient(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """The gradient in `x` of `potential(x, condition)`: a gradient map's `forward`."""
        if _is_wrapped(x):
            return torch.func.grad(lambda points: self.potential(points, condition).sum())(x)
        differentiable = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            if not (differentiable and x.requires_grad):
                x = x.detach().clone().requires_grad_()
            if condition is not None and condition.is_inference():
                condition = condition.clone()
            with _PlainProducts() if torch.compiler.is_compiling() else nullcontext():
                total = self.potential(x, condition).sum()
            return torch.autograd.grad(total, x, create_graph=differentiable)[0]


class Identity(Map):
    """Leaves points where they are. Behind the preconditioner, that is the Gaussian map."""

    has_potential = convex = True
    trainable = uses_global_generator = False

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return x

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        return x.square().sum(1) / 2


class Affine(Map):
    """The map x @ matrix + offset, in float64. A corrector makes one with `Affine.of`.

    Examples:
        >>> import otmap, torch
        >>> otmap.Affine.of([2, 1], [0, 5])(torch.ones(1, 2)).tolist()
        [[2.0, 6.0]]
    """

    trainable = uses_global_generator = False
    matrix: Tensor
    offset: Tensor

    def __init__(self, dim: int, condition_dim: int = 0) -> None:
        super().__init__(dim, condition_dim)
        self.register_buffer("matrix", torch.zeros(dim, dim, dtype=torch.float64))
        self.register_buffer("offset", torch.zeros(dim, dtype=torch.float64))
        self.matrix.diagonal().fill_(1)

    @classmethod
    def of(cls, gain: Any, offset: Any) -> Self:
        """Make one from its coefficients.

        Args:
            gain: A number, a number for each column, or a matrix to multiply rows by.
            offset: What is then added, with a number for each column.
        """
        gain, offset = (torch.tensor(np.array(each, float)) for each in (gain, offset))
        network = cls(len(offset))
        network.matrix.copy_(gain if gain.ndim == 2 else network.matrix * gain)
        network.offset.copy_(offset)
        return network

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """`x @ matrix + offset`. The `condition` is ignored."""
        return x.to(self.matrix.dtype) @ self.matrix + self.offset
