"""Entropic plans whose marginals are only penalised (Chizat et al., 2018)."""

import math

import torch
from torch import Tensor

#: Scalings are absorbed into the potentials before they pass e to this power.
_DRIFT = 12.0


def penalised_plan(
    costs: Tensor,
    a: Tensor,
    b: Tensor,
    epsilon: float,
    penalties: tuple[float, float],
    tolerance: float,
    max_iterations: int,
) -> tuple[Tensor, float]:
    """The least `<costs, P> + epsilon KL(P | a b) + p KL(P 1 | a) + q KL(P' 1 | b)`.

    An infinite penalty p or q holds its marginal. Also returns the relative L1 error that is left
    in the source's marginal; the target's has none.
    """
    p, q = (1 / penalty for penalty in penalties)
    f, g, left = torch.zeros_like(a), torch.zeros_like(b), max_iterations
    while True:
        # One stable update of each side in logarithms, and then cheap ones on the plan.
        f = -epsilon / (1 + epsilon * p) * ((g - costs) / epsilon + b.log()).logsumexp(1)
        logits = (f[:, None] - costs) / epsilon + a.log()[:, None]
        g = -epsilon / (1 + epsilon * q) * logits.logsumexp(0)
        f, g = _translated(f, g, a, b, p, q)
        plan = ((f[:, None] + g - costs) / epsilon).clamp_(min=-60).exp_().mul_(a.outer(b))
        wanted_rows, wanted_columns = a * (-p * f).exp(), b * (-q * g).exp()
        u, v, error = torch.ones_like(a), torch.ones_like(b), math.inf
        for _ in range(min(left, 50)):
            left -= 1
            u = _ratio(wanted_rows, plan @ v) ** (1 / (1 + epsilon * p))
            v = _ratio(wanted_columns, u @ plan) ** (1 / (1 + epsilon * q))
            rows = u * (plan @ v)
            error = float((rows - wanted_rows * u ** (-epsilon * p)).abs().sum() / rows.sum())
            if error <= tolerance / 2 or torch.cat([u, v]).log().abs().max() > _DRIFT:
                break
        if error <= tolerance / 2 or not left:
            # A marginal that is held should be the exact one.
            u = u if p else _ratio(a, plan @ v)
            return plan.mul_(u[:, None]).mul_(v), error
        g = g + epsilon * v.log()


def _ratio(wanted: Tensor, found: Tensor) -> Tensor:
    tiny = torch.finfo(found.dtype).tiny
    return (wanted.clamp(min=tiny) / found.clamp(min=tiny)).clamp(1e-9, 1e9)


def _translated(
    f: Tensor, g: Tensor, a: Tensor, b: Tensor, p: float, q: float
) -> tuple[Tensor, Tensor]:
    """By the constant that makes both sides want the same mass (Séjourné et al., 2022)."""
    shift = ((a.log() - p * f).logsumexp(0) - (b.log() - q * g).logsumexp(0)) / (p + q)
    return f + shift, g - shift
