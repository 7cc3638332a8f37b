"""The start that the DPOT paper gives convex networks: random weights, fitted to the identity."""

from collections.abc import Sequence

import torch

from otmap import Learner, Pair
from otmap.toolkit import generator

_STEPS, _BATCH, _GOOD_ENOUGH, _SPARSITY = 10_000, 256, 1e-3, 1e-10
_STEPS_PER_LOOK = 20


@torch.enable_grad()
def pretrain_identity(learner: Learner, pairs: Sequence[Pair]) -> None:
    """Fit the map to the identity on the data's box, doubled; the inverse starts as a copy."""
    network = learner.map
    weights = list(network.parameters())
    for weight in weights:
        weight.detach().copy_(torch.empty(weight.shape).normal_(0, 0.5, generator=generator()))
    points = torch.cat([side for pair in pairs for side in (pair.x, pair.y)])
    low, size = points.amin(0), points.amax(0) - points.amin(0)
    optimizer = torch.optim.Adam(weights, 1e-3, betas=(0.8, 0.9))
    for step in range(_STEPS):
        places = torch.empty(_BATCH, network.dim).uniform_(-0.5, 1.5, generator=generator())
        x = low + size * places.to(points)
        condition = pairs[step % len(pairs)].condition_rows(_BATCH)
        loss = (network(x, condition) - x).square().sum(1).mean()
        loss = loss + _SPARSITY * sum(weight.abs().sum() for weight in weights)
        if step % _STEPS_PER_LOOK == 0 and loss.item() < _GOOD_ENOUGH:
            break
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    if learner.inverse is not None:
        learner.inverse.load_state_dict(network.state_dict())
