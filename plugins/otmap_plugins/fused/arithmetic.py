"""Activations in single precision, in forms that vectorise."""

import numpy as np

from otmap.toolkit import inner_kernel

F = np.float32


@inner_kernel
def _decay(t: F) -> F:
    """exp(-t) for t of 0 or more, and no less than 1e-8. Unlike the library's, it vectorises."""
    s = (t if t < F(18) else F(18)) * F(-1 / 32)
    tail = F(1 / 24) + s * (F(1 / 120) + s * F(1 / 720))
    root = F(1) + s * (F(1) + s * (F(1 / 2) + s * (F(1 / 6) + s * tail)))
    for _ in range(5):
        root *= root
    return root


@inner_kernel
def gelu(values: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> None:
    """In place, with both derivatives. The error function is Abramowitz and Stegun's 7.1.26."""
    for i in range(len(values)):
        for j in range(values.shape[1]):
            z = values[i, j]
            bell, t = _decay(F(0.5) * z * z), F(1) / (F(1) + F(0.23164189) * abs(z))
            series = F(0.7107068705) + t * (F(-0.7265760135) + t * F(0.5307027145))
            tail = bell * t * (F(0.127414796) + t * (F(-0.142248368) + t * series))
            share = F(1) - tail if z > 0 else tail
            density = F(0.39894228) * bell if abs(z) < F(6) else F(0)
            values[i, j], slopes[i, j] = z * share, share + z * density
            curvatures[i, j] = density * (F(2) - z * z)


@inner_kernel
def celu(values: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> None:
    for i in range(len(values)):
        for j in range(values.shape[1]):
            z = values[i, j]
            grown = _decay(abs(z))
            values[i, j], slopes[i, j] = grown - F(1) if z <= 0 else z, grown if z <= 0 else F(1)
            curvatures[i, j] = grown if z <= 0 else F(0)


@inner_kernel
def sine_and_cosine(angle: F) -> tuple[F, F]:
    """From the series of the half angle, which vectorise."""
    half = angle * F(0.5) - F(np.pi) * F(np.floor(angle * F(0.5 / np.pi) + F(0.5)))
    s = half * half
    odd = F(1 / 120) + s * (F(-1 / 5040) + s * (F(1 / 362880) - s * F(1 / 39916800)))
    even = F(1 / 24) + s * (F(-1 / 720) + s * (F(1 / 40320) - s * F(1 / 3628800)))
    sine, cosine = half * (F(1) + s * (F(-1 / 6) + s * odd)), F(1) + s * (F(-1 / 2) + s * even)
    return F(2) * sine * cosine, F(1) - F(2) * sine * sine
