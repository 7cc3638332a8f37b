"""Compiled matrices of the built-in costs. In torch they would take longer than their plans."""

from collections.abc import Callable

import numpy as np

from otmap.toolkit import kernel


def _matrix(fill: Callable[..., None], x: np.ndarray, y: np.ndarray, option: float) -> np.ndarray:
    costs = np.zeros((len(x), len(y)))
    fill(np.ascontiguousarray(x), np.ascontiguousarray(y.T), float(option), costs)
    return costs


def powers(x: np.ndarray, y: np.ndarray, p: float) -> np.ndarray:
    """For a `p` of 1, 1.5, 2 or 3."""
    return _matrix(_add_powers, x, y, p)


def elastic(x: np.ndarray, y: np.ndarray, l1: float) -> np.ndarray:
    return _matrix(_add_elastic, x, y, l1)


def periodic(x: np.ndarray, y: np.ndarray, period: float) -> np.ndarray:
    return _matrix(_add_periodic, x, y, period)


@kernel
def _add_powers(x: np.ndarray, columns: np.ndarray, p: float, costs: np.ndarray) -> None:
    factor = 1 / p
    for i in range(len(x)):
        for d in range(len(columns)):
            own = x[i, d]
            if p == 1.5:
                for j in range(columns.shape[1]):
                    step = abs(own - columns[d, j])
                    costs[i, j] += factor * step * np.sqrt(step)
            else:
                for j in range(columns.shape[1]):
                    step = abs(own - columns[d, j])
                    costs[i, j] += factor * step * (step if p > 1 else 1) * (step if p > 2 else 1)


@kernel
def _add_elastic(x: np.ndarray, columns: np.ndarray, l1: float, costs: np.ndarray) -> None:
    for i in range(len(x)):
        for d in range(len(columns)):
            own = x[i, d]
            for j in range(columns.shape[1]):
                step = abs(own - columns[d, j])
                costs[i, j] += step * (0.5 * step + l1)


@kernel
def _add_periodic(x: np.ndarray, columns: np.ndarray, period: float, costs: np.ndarray) -> None:
    frequency = 1 / period
    for i in range(len(x)):
        for d in range(len(columns)):
            own = x[i, d]
            for j in range(columns.shape[1]):
                step = own - columns[d, j]
                step -= period * np.rint(step * frequency)
                costs[i, j] += 0.5 * step * step
