"""SOAP's update of one weight in float32. In small operations it would hold the GIL."""

from functools import partial

import numpy as np

from otmap.kernels.blas import product
from otmap.kernels.compiler import loose_kernel


@loose_kernel
def update_matrix(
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
    one, half, turned, direction = np.float32(1), spare[0], spare[1], spare[2]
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


@partial(loose_kernel, nogil=False)  # too short to be worth passing the GIL
def update_plain(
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
