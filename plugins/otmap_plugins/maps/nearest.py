"""A map for methods that only move the points that they were given."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from otmap import Map


class Nearest(Map):
    """Each point moves as the nearest of some stored points does."""

    trainable = uses_global_generator = False
    points: Tensor
    moves: Tensor

    def __init__(self, dim: int, condition_dim: int = 0, size: int = 1) -> None:
        super().__init__(dim, condition_dim)
        self.register_buffer("points", torch.zeros(size, dim, dtype=torch.float64))
        self.register_buffer("moves", torch.zeros(size, dim, dtype=torch.float64))

    @classmethod
    def of(cls, points: np.ndarray, images: np.ndarray) -> Self:
        network = cls(points.shape[1], size=len(points))
        network.points.copy_(torch.tensor(points))
        network.moves.copy_(torch.tensor(images - points))
        return network

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        x, centre = x.to(self.points.dtype), self.points.mean(0)
        stored = (self.points - centre).float()
        apart = torch.addmm(stored.square().sum(1), (x - centre).float(), stored.T, alpha=-2)
        return x + self.moves.index_select(0, apart.argmin(1))
