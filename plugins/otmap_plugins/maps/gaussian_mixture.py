"""An entropic plan whose target potential is a Gaussian mixture (LightSB; Korotin et al., 2024)."""

import torch
from torch import Tensor, nn

from otmap import Map
from otmap.errors import require

_MOST_COMPONENTS = 4096
#: Responsibilities below the exponential of this are rounded up, for denormals are slow.
_LEAST_LOG = -40.0


class GaussianMixturePlan(Map):
    """Each point's target is a mixture of `components` Gaussians, whose mean is the map.

    It works in coordinates u and v in which epsilon is 1, and the entropic plan between Gaussians
    is v = u + standard noise. Component k is a quadratic f_k(u) with diagonal curvature. It sends u
    to a Gaussian whose mean and covariance are its gradient and curvature, with odds exp f_k(u).
    """

    uses_global_generator = trainable = False
    has_potential = convex = can_draw = owns_path = True
    epsilon: Tensor
    source_mean: Tensor
    target_mean: Tensor
    #: u = (x - source_mean) @ basis, and v = (y - target_mean) @ dual_basis.
    basis: Tensor
    dual_basis: Tensor
    #: The standard deviation of each column of v. It sets the scale of the parameters.
    spread: Tensor
    anchors: Tensor

    def __init__(self, dim: int, condition_dim: int = 0, *, components: int = 128) -> None:
        super().__init__(dim, condition_dim)
        require(
            1 <= components <= _MOST_COMPONENTS,
            f"components must be from 1 to {_MOST_COMPONENTS}, not {components}.",
        )
        self.register_buffer("epsilon", torch.ones(()))
        for name in ("source_mean", "target_mean"):
            self.register_buffer(name, torch.zeros(dim))
        for name in ("basis", "dual_basis"):
            self.register_buffer(name, torch.zeros(dim, dim))
            self.get_buffer(name).diagonal().fill_(1)
        self.register_buffer("spread", torch.ones(dim))
        self.register_buffer("anchors", torch.zeros(components, dim))
        # Each quadratic at its anchor, as it differs from |u|^2 / 2.
        self.heights = nn.Parameter(torch.zeros(components))
        self.moves = nn.Parameter(torch.zeros(components, dim))
        self.log_curvatures = nn.Parameter(torch.zeros(components, dim))

    @property
    def height_unit(self) -> Tensor:
        """A change of this size shifts a component's border about as far as one in its move."""
        return 1 + 0.3 * self.spread.square().mean()

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        u, logits = self._source_logits(x)
        shares, (_, slopes, curvatures) = _shares(logits), self._quadratics()
        return self._decode(shares @ slopes + u * (shares @ curvatures))

    def potential(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        u, logits = self._source_logits(x)
        return self.epsilon * (_log_total(logits) + u.square().sum(1) / 2) + x @ self.target_mean

    def drawn_image(
        self, x: Tensor, condition: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        u, logits = self._source_logits(x)
        level = torch.rand(len(x), 1, generator=generator, device="cpu").to(x)
        chosen = (_shares(logits).cumsum(1)[:, :-1] < level).sum(1)
        _, slopes, curvatures = (part[chosen] for part in self._quadratics())
        return self._decode(slopes + curvatures * u + curvatures.sqrt() * _noise(u, generator))

    def path_point(
        self,
        x: Tensor,
        end: Tensor,
        t: Tensor,
        condition: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """A Brownian bridge, or its mean."""
        straight = x + t * (end - x)
        if generator is None:
            return straight
        return straight + (self.epsilon * t * (1 - t)).sqrt() * _noise(x, generator)

    def likelihood_terms(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Their means add up to the KL divergence from the true plan, plus a constant."""
        constants, slopes, curvatures = self._quadratics()
        v, precisions = (y - self.target_mean) @ self.dual_basis, 1 / curvatures
        constants = constants - (slopes.square() * precisions + self.log_curvatures).sum(1) / 2
        logits = _logits(v, constants, slopes * precisions, -precisions + 1)
        return _log_total(self._source_logits(x)[1]), -_log_total(logits)

    def _quadratics(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each one's value, gradient and curvature at 0."""
        curvatures, moves = self.log_curvatures.exp(), self.moves * self.spread
        bent = (curvatures - 1) * self.anchors
        constants = self.heights * self.height_unit + ((bent / 2 - moves) * self.anchors).sum(1)
        return constants, moves - bent, curvatures

    def _source_logits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u, and each f_k(u) less |u|^2 / 2, which would round their differences away."""
        u, (constants, slopes, curvatures) = (x - self.source_mean) @ self.basis, self._quadratics()
        return u, _logits(u, constants, slopes, curvatures - 1)

    def _decode(self, v: Tensor) -> Tensor:
        return self.target_mean + self.epsilon * v @ self.basis.T


def _logits(points: Tensor, constants: Tensor, slopes: Tensor, curvatures: Tensor) -> Tensor:
    features = torch.cat([points, points.square() / 2], 1)
    return torch.addmm(constants, features, torch.cat([slopes, curvatures], 1).T)


def _log_total(logits: Tensor) -> Tensor:
    top = logits.detach().amax(1, True)
    return top[:, 0] + (logits - top).clamp(min=_LEAST_LOG).exp().sum(1).log()


def _shares(logits: Tensor) -> Tensor:
    return (logits - logits.detach().amax(1, True)).clamp(min=_LEAST_LOG).softmax(1)


def _noise(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, device="cpu").to(like)
