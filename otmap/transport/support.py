"""Where the training data lay, to notice points that a map has never seen the like of."""

import torch
from torch import Tensor, nn

_FIT_ROWS = 20_000
_BOX_MARGIN = 0.25
_RADIUS_MARGIN = 1.5


class Support(nn.Module):
    """A box and perhaps an ellipsoid around a sample, with margins. Outside either is far."""

    low: Tensor
    high: Tensor
    centre: Tensor
    whitening: Tensor

    def __init__(self, dim: int, ellipsoid: bool = True) -> None:
        super().__init__()
        zeros = torch.zeros(dim, dtype=torch.float64)
        self.register_buffer("low", zeros)
        self.register_buffer("high", zeros.clone())
        self.register_buffer("centre", zeros.clone())
        self.register_buffer("whitening", zeros.new_zeros(dim, dim * ellipsoid))

    def fit(self, points: Tensor) -> None:
        low, high = points.amin(0), points.amax(0)
        margin = _BOX_MARGIN * (high - low) + 1e-6 * high.abs()
        self.low, self.high = low - margin, high + margin
        if not self.whitening.numel():
            return
        points = points[:: max(1, len(points) // _FIT_ROWS)]
        self.centre = points.mean(0)
        spread = points.std(0)
        spread = torch.where(spread > 0, spread, torch.inf)
        standard = (points - self.centre) / spread
        # With few points for the dimension, the thin directions are not to be trusted.
        ridge = 0.01 + points.shape[1] / len(points)
        if len(points) < points.shape[1]:  # only their span differs from the ridge
            values, vectors = torch.linalg.eigh(standard @ standard.T / len(points))
            axes, root = standard.T @ vectors / len(points) ** 0.5, (values + ridge).sqrt()
            whitening = (axes / (-root * ridge**0.5 * (root + ridge**0.5))) @ axes.T
            whitening.diagonal().add_(ridge**-0.5)
        else:
            values, vectors = torch.linalg.eigh(standard.T @ standard / len(points))
            whitening = vectors / (values.clamp(min=0) + ridge).sqrt()
        whitening = whitening / spread[:, None]
        radius = ((points - self.centre) @ whitening).norm(dim=1).quantile(0.995)
        self.whitening = whitening / (_RADIUS_MARGIN * radius).clamp(min=1e-12)

    def outside(self, points: Tensor) -> Tensor:
        beyond_box = ((points < self.low) | (points > self.high)).any(1)
        return beyond_box | (((points - self.centre) @ self.whitening).norm(dim=1) > 1)
