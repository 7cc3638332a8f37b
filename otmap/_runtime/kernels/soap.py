"""SOAP's update of float32 weights, in one call, so that the GIL is passed only once."""

import numpy as np

from otmap._runtime.kernels.blas import matrix_at, product
from otmap._runtime.kernels.compiler import inner_kernel, loose_kernel
from otmap._runtime.kernels.waiting import TURN as TURN
from otmap._runtime.kernels.waiting import await_turn, yield_turn


@loose_kernel
def update(
    table: np.ndarray, gradients: np.ndarray, spare: int, factors: np.ndarray, turn: np.ndarray
) -> None:
    """A row of `table` is a weight's rows and columns, then the addresses of it and of its state.

    The state is in the order of `_update_matrix`, with 0 for none. `gradients` and `spare` are
    addresses too.
    """
    yield_turn(turn)
    for k in range(len(table)):
        row = table[k]
        n, m = row[0], row[1]
        weight, gradient = matrix_at(row[2], n, m), matrix_at(gradients[k], n, m)
        mean, square = matrix_at(row[3], n, m), matrix_at(row[4], n, m)
        if row[5]:
            left, right = matrix_at(row[5], n, n), matrix_at(row[6], m, m)
            rows, columns = matrix_at(row[7], n, n), matrix_at(row[8], m, m)
            own = matrix_at(spare, 3 * n, m)
            _update_matrix(weight, gradient, mean, square, left, right, rows, columns, own, factors)
        else:
            _update_plain(weight[0], gradient[0], mean[0], square[0], factors)
    await_turn(turn)


@inner_kernel
def _update_matrix(
    weight: np.ndarray,
    gradient: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    spare: np.ndarray,
    factors: np.ndarray,
) -> None:
    """`factors` are both betas, the rate, the weights' decay, and the statistics' decay or 0."""
    first, second, rate, kept, decay = factors[0], factors[1], factors[2], factors[3], factors[4]
    one, n = np.float32(1), len(weight)
    half, turned, direction = spare[:n], spare[n : 2 * n], spare[2 * n :]
    for i in range(len(weight)):
        for j in range(weight.shape[1]):
            mean[i, j] += (one - first) * (gradient[i, j] - mean[i, j])
    for matrix, result in ((gradient, turned), (mean, direction)):
        product(half, 0, left, True, matrix, False)
        product(result, 0, half, False, right, False)
    for i in range(len(weight)):
        for j in range(weight.shape[1]):
            square[i, j] += (one - second) * (turned[i, j] * turned[i, j] - square[i, j])
            direction[i, j] *= -rate / (np.sqrt(square[i, j]) + np.float32(1e-10))
    product(half, 0, left, False, direction, False)
    product(weight, kept, half, False, right, True)
    if decay:
        product(rows, decay, gradient, False, gradient, True)
        product(columns, decay, gradient, True, gradient, False)


@inner_kernel
def _update_plain(
    weight: np.ndarray,
    gradient: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Adam's, on flat arrays."""
    first, second, rate, kept, one = factors[0], factors[1], factors[2], factors[3], np.float32(1)
    for k in range(len(weight)):
        mean[k] += (one - first) * (gradient[k] - mean[k])
        square[k] += (one - second) * (gradient[k] * gradient[k] - square[k])
        weight[k] = kept * weight[k] - rate * mean[k] / (np.sqrt(square[k]) + np.float32(1e-10))
