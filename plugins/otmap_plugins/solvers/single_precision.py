"""Few points of many float32 values, such as images, whose products are most of the work.

The plan is found on costs from a float32 product. Only the pairs that are within its rounding of
being tight can bear on the proof, so only those are computed again in double precision.
"""

import sys

import numpy as np

from otmap.toolkit import kernel, loose_kernel
from otmap_plugins.solvers.certificate import Solution, certify
from otmap_plugins.solvers.masses import Masses

_ROUNDING = 2.0**-24


def rough_costs(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The costs, and a bound on their error."""
    torch = sys.modules.get("torch")
    # NumPy's threads would wait for torch's, which keep spinning after the caller's last step.
    if (
        torch
        and torch.get_float32_matmul_precision() == "highest"
        and not torch.is_autocast_enabled("cpu")
    ):
        products = torch.nn.functional.linear(torch.from_numpy(x), torch.from_numpy(y)).numpy()
    else:
        products = x @ y.T
    costs, lengths = np.empty(products.shape), np.empty(len(x) + len(y))
    largest = _from_products(x, y, products, lengths, costs)
    return costs, (x.shape[1] + 2) * (1.01 * _ROUNDING * largest + 1e-37)


@loose_kernel
def _from_products(
    x: np.ndarray, y: np.ndarray, products: np.ndarray, lengths: np.ndarray, costs: np.ndarray
) -> float:
    n, longest_x, longest_y = len(x), 0.0, 0.0
    for k in range(len(lengths)):
        point, total = x[k] if k < n else y[k - n], 0.0
        for d in range(len(point)):
            total += np.float64(point[d]) * np.float64(point[d])
        lengths[k] = total / 2
        longest_x, longest_y = max(longest_x, total * (k < n)), max(longest_y, total * (k >= n))
    for i in range(n):
        for j in range(len(y)):
            costs[i, j] = lengths[i] + lengths[n + j] - products[i, j]
    return np.sqrt(longest_x * longest_y) + 1e-8 * (longest_x + longest_y)


def proved(
    found: Solution, x: np.ndarray, y: np.ndarray, costs: np.ndarray, error: float, masses: Masses
) -> Solution | None:
    """The solution for the rough `costs`, with its certificate for the true ones."""
    plan, values, most = found.plan, found.values.copy(), 8 * (len(x) + len(y))
    paid = costs[plan.rows, plan.columns] + found.prices[plan.columns] - values[plan.rows]
    if not _make_exact(x, y, costs, found.prices, values, 2 * error + paid.max(), most):
        return None
    return certify(plan, costs[plan.rows, plan.columns], values, found.prices, masses, x.shape[1])


@loose_kernel
def _half_square(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for d in range(len(a)):
        step = np.float64(a[d]) - np.float64(b[d])
        total += step * step
    return total / 2


@kernel
def _make_exact(
    x: np.ndarray,
    y: np.ndarray,
    costs: np.ndarray,
    prices: np.ndarray,
    values: np.ndarray,
    reach: float,
    most: int,
) -> bool:
    """The costs within `reach` of each row's least value, and then that value, unless too many."""
    for i in range(len(x)):
        limit, values[i] = values[i] + reach, np.inf
        for j in range(len(y)):
            if costs[i, j] + prices[j] <= limit:
                costs[i, j], most = _half_square(x[i], y[j]), most - 1
                values[i] = min(values[i], costs[i, j] + prices[j])
        if most < 0:
            return False
    return True
