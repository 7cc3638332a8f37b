"""The Wasserstein-2 benchmark of Korotin et al. (2021), from its published potentials."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import celu, linear

from otmap import Problem
from otmap.errors import FileError, require

_COMPONENTS = 3
_STANDARDISING_DRAWS = 2**14
_ORIGIN = "benchmarks/Mix3toMix10 of github.com/iamalexkorotin/Wasserstein2Benchmark"


class W2Bench(Problem):
    """A mixture of three Gaussians, and its image under the gradient of a convex network.

    `folder` holds `<dim>_v1.pt` and `<dim>_v2.pt`; by default it is `$OTMAP_DATA/w2bench`.
    """

    cost = "sqeuclidean"

    def __init__(self, dim: int = 2, folder: str | None = None) -> None:
        require(dim >= 1, f"dim must be 1 or more, not {dim}.")
        self.dim = dim
        self._networks = [_read(path, dim) for path in _paths(dim, folder)]
        # The benchmark is defined by these draws from the legacy generator, in this order.
        state = np.random.RandomState(0)
        centres = np.column_stack([state.choice(3, 3, replace=False) - 1 for _ in range(dim)])
        matrices = state.normal(size=(_COMPONENTS, dim, dim))
        matrices *= 0.4 / np.linalg.norm(matrices, axis=2, keepdims=True)
        size = np.sqrt(np.square(centres).sum(1).mean() / dim + 0.16)
        self._centres, self._matrices = centres / size, matrices / size
        images = self._gradient(self.sample_source(_STANDARDISING_DRAWS, np.random.default_rng(0)))
        self._shift, self._scale = images.mean(0), np.sqrt(images.var(0).mean())

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        points, component = rng.normal(size=(n, self.dim)), rng.integers(_COMPONENTS, size=n)
        for index in range(_COMPONENTS):
            rows = component == index
            points[rows] = points[rows] @ self._matrices[index].T + self._centres[index]
        return points

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return self.true_map(self.sample_source(n, rng))

    def true_map(self, x: np.ndarray, condition: float | None = None) -> np.ndarray:
        return (self._gradient(x) - self._shift) / self._scale

    @torch.enable_grad()
    def _gradient(self, x: np.ndarray) -> np.ndarray:
        parts = []
        for chunk in torch.tensor(x, dtype=torch.float32).split(4096):
            chunk = chunk.clone().requires_grad_()
            first, second = (_potential(weights, chunk) for weights in self._networks)
            parts.append(torch.autograd.grad((first + second).sum(), chunk)[0])
        return torch.cat(parts).double().numpy()


def _potential(weights: dict[str, Tensor], x: Tensor) -> Tensor:
    def quadratic(layer: int) -> Tensor:
        name = f"quadratic_layers.{layer}."
        factors = torch.tensordot(x, weights[name + "quadratic_decomposed"], 1)
        return linear(x, weights[name + "weight"], weights[name + "bias"]) + factors.square().sum(1)

    hidden = quadratic(0)
    for layer in (1, 2):
        hidden = celu(
            linear(hidden, weights[f"convex_layers.{layer - 1}.weight"]) + quadratic(layer)
        )
    return linear(hidden, weights["final_layer.weight"])[:, 0] + 0.005 * x.square().sum(1)


def _paths(dim: int, folder: str | None) -> list[Path]:
    if folder is None and not os.environ.get("OTMAP_DATA"):
        raise FileError(
            f"w2bench needs the published checkpoints ({_ORIGIN}). Name their folder with "
            "w2bench[folder=PATH], or put them in $OTMAP_DATA/w2bench."
        )
    root = Path(folder).expanduser() if folder else Path(os.environ["OTMAP_DATA"]) / "w2bench"
    paths = [root / f"{dim}_v{version}.pt" for version in (1, 2)]
    if missing := [path.name for path in paths if not path.is_file()]:
        present = sorted(path.name.removesuffix("_v1.pt") for path in root.glob("*_v1.pt"))
        raise FileError(
            f"{root} lacks {' and '.join(missing)} (dimensions there: "
            f"{', '.join(present) or 'none'}). They are in {_ORIGIN}."
        )
    return paths


def _read(path: Path, dim: int) -> dict[str, Tensor]:
    try:
        weights = torch.load(path, map_location="cpu", weights_only=True)
        _potential(weights, torch.zeros(1, dim))
    except Exception as error:  # torch.load raises many kinds on a damaged file
        raise FileError(
            f"{path} is not a w2bench checkpoint of dimension {dim}. Fetch it again from {_ORIGIN}."
        ) from error
    return weights
