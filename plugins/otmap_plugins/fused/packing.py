"""Copy a network's parameters into `Weights`, and their gradients back out, within a kernel."""

from typing import NamedTuple

import numpy as np

from otmap._runtime.kernels.blas import matrix_at
from otmap.toolkit import inner_kernel, product
from otmap_plugins.fused.arithmetic import F
from otmap_plugins.fused.passes import Weights


class Packing(NamedTuple):
    #: A row a parameter: its address, its place in `values`, its size, and 1 to drop its signs.
    table: np.ndarray
    #: Each entry of `values` is a parameter's entry times this.
    factors: np.ndarray
    #: What the arrays of the weights, and of their gradients, are views of.
    values: np.ndarray
    sums: np.ndarray
    #: Their views that `quadratic` is made from: I + (B + B') / 2, or (I + B)(I + B)' + cI.
    bend: np.ndarray
    by_bend: np.ndarray
    #: That c, in a convex network. Otherwise it is negative.
    convexity: F


@inner_kernel
def pack(p: Packing, w: Weights) -> None:
    """Bring the weights up to date, and set their gradients to zero."""
    for row in p.table:
        given = matrix_at(row[0], np.int64(1), row[2])[0]
        values, factors = p.values[row[1] :], p.factors[row[1] :]
        for k in range(len(given)):
            values[k] = factors[k] * (abs(given[k]) if row[3] else given[k])
    for k in range(len(p.sums)):
        p.sums[k] = 0
    dim, convex = len(p.bend), p.convexity >= 0
    for i in range(dim):
        p.bend[i, i] += F(1)
    if convex:
        product(w.quadratic, 0, p.bend, False, p.bend, True)
    for i in range(dim):
        for j in range(0 if convex else dim):
            w.quadratic[i, j] = F(0.5) * (p.bend[i, j] + p.bend[j, i])
        w.quadratic[i, i] += max(p.convexity, F(0))


@inner_kernel
def unpack(p: Packing, sums: Weights, out: np.ndarray) -> None:
    """Write the parameters' gradients, one after another."""
    dim, by_quadratic = len(p.bend), sums.quadratic
    if p.convexity >= 0:
        product(p.by_bend, 0, by_quadratic, False, p.bend, False)
        product(p.by_bend, 1, by_quadratic, True, p.bend, False)
    else:
        for i in range(dim):
            for j in range(dim):
                p.by_bend[i, j] = F(0.5) * (by_quadratic[i, j] + by_quadratic[j, i])
    written = 0
    for row in p.table:
        given = matrix_at(row[0], np.int64(1), row[2])[0]
        found, factors, own = p.sums[row[1] :], p.factors[row[1] :], out[written:]
        for k in range(len(given)):
            own[k] = factors[k] * found[k]
        for k in range(len(given) if row[3] else 0):
            own[k] *= F(given[k] > 0) - F(given[k] < 0)
        written += len(given)
