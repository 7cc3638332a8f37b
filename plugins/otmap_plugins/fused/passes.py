"""One form for `mlp` and `icnn`, and its passes.

With inputs u, layer l is h[l] = activation(mixes[l] h[l - 1] + biases[l] + direct[l] u +
(squared[l] u)^2). A potential is head h[-1] + x.(quadratic x) / 2 + linear.x.
"""

from typing import NamedTuple

import numpy as np

from otmap.toolkit import inner_kernel, product
from otmap_plugins.fused.arithmetic import F, celu, gelu, sine_and_cosine


class Weights(NamedTuple):
    """Also the shape of their gradients. A perceptron has one `direct` layer and no `squared`."""

    mixes: np.ndarray
    biases: np.ndarray
    direct: np.ndarray
    squared: np.ndarray
    head: np.ndarray
    quadratic: np.ndarray
    linear: np.ndarray
    #: The head's bias. A potential's is left out of its values.
    constant: np.ndarray
    #: The inputs are gain * x, the condition, and the sines and cosines of those frequencies.
    gain: np.ndarray
    frequencies: np.ndarray


class Trace(NamedTuple):
    """What a pass over some points leaves, with a row a point."""

    inputs: np.ndarray
    #: By layer: h, the activation's slope, and `squared` u.
    hidden: np.ndarray
    slopes: np.ndarray
    roots: np.ndarray
    #: The activation's curvature. `backward` multiplies it by the output's derivative in h.
    curvatures: np.ndarray
    #: The output's derivative in each layer before its activation, and in the inputs.
    deltas: np.ndarray
    pulls: np.ndarray
    spare: np.ndarray


@inner_kernel
def forward(w: Weights, t: Trace, x: np.ndarray, condition: np.ndarray) -> None:
    n, dim, waves = len(x), x.shape[1], w.frequencies.shape[1]
    plain = dim + condition.shape[1]
    for i in range(n):
        for d in range(dim):
            t.inputs[i, d] = x[i, d] * w.gain[d]
        for d in range(condition.shape[1]):
            t.inputs[i, dim + d] = condition[i, d]
        sines, cosines = t.inputs[i, plain:], t.inputs[i, plain + waves :]
        for k in range(waves):
            sines[k] = 0
        for d in range(dim if waves else 0):
            for k in range(waves):
                sines[k] += x[i, d] * w.gain[d] * w.frequencies[d, k]
        for k in range(waves):
            sines[k], cosines[k] = sine_and_cosine(sines[k])
    for layer in range(len(w.biases)):
        z, root = t.hidden[layer], t.roots[layer]
        for i in range(n):
            for j in range(z.shape[1]):
                z[i, j] = w.biases[layer, j]
        if len(w.squared):
            product(root, 0, t.inputs, False, w.squared[layer], True)
            _add_products(z, root, root, F(1))
        if layer < len(w.direct):
            product(z, 1, t.inputs, False, w.direct[layer], True)
        if layer:
            product(z, 1, t.hidden[layer - 1], False, w.mixes[layer - 1], True)
        if len(w.squared):
            celu(z, t.slopes[layer], t.curvatures[layer])
        else:
            gelu(z, t.slopes[layer], t.curvatures[layer])


@inner_kernel
def backward(w: Weights, t: Trace, outer: np.ndarray, inputs: int) -> None:
    """The derivatives of the sum of `outer` times the head's output; with `inputs`, theirs too."""
    top = len(w.biases) - 1
    product(t.deltas[top], 0, outer, False, w.head, False)
    kept = F(0)
    for layer in range(top, -1, -1):
        delta, slope, curvature = t.deltas[layer], t.slopes[layer], t.curvatures[layer]
        for i in range(len(delta)):
            for j in range(delta.shape[1]):
                curvature[i, j] *= delta[i, j]
                delta[i, j] *= slope[i, j]
        if layer:
            product(t.deltas[layer - 1], 0, delta, False, w.mixes[layer - 1], False)
        if inputs and layer < len(w.direct):
            product(t.pulls, kept, delta, False, w.direct[layer], False)
            kept = F(1)
        if inputs and len(w.squared):
            _set_products(t.spare, delta, t.roots[layer], F(2))
            product(t.pulls, 1, t.spare, False, w.squared[layer], False)


@inner_kernel
def potential(
    w: Weights,
    t: Trace,
    x: np.ndarray,
    condition: np.ndarray,
    ones: np.ndarray,
    values: np.ndarray,
    images: np.ndarray,
) -> None:
    """Write the potential's values and gradients."""
    forward(w, t, x, condition)
    backward(w, t, ones, x.shape[1])
    product(images, 0, x, False, w.quadratic, False)
    dim, waves, last = x.shape[1], w.frequencies.shape[1], t.hidden[len(w.biases) - 1]
    plain = dim + condition.shape[1]
    for i in range(len(x)):
        total = F(0)
        for j in range(last.shape[1]):
            total += last[i, j] * w.head[0, j]
        for d in range(dim):
            total += x[i, d] * (F(0.5) * images[i, d] + w.linear[d])
            images[i, d] += w.linear[d] + t.pulls[i, d] * w.gain[d]
        values[i] = total
        sines, cosines = t.inputs[i, plain:], t.inputs[i, plain + waves :]
        by_sine, by_cosine = t.pulls[i, plain:], t.pulls[i, plain + waves :]
        for d in range(dim if waves else 0):
            total = F(0)
            for k in range(waves):
                total += w.frequencies[d, k] * (by_sine[k] * cosines[k] - by_cosine[k] * sines[k])
            images[i, d] += total * w.gain[d]


@inner_kernel
def displaced(
    w: Weights, t: Trace, x: np.ndarray, condition: np.ndarray, images: np.ndarray
) -> None:
    """Write the images under a network in displacement form."""
    forward(w, t, x, condition)
    for i in range(len(x)):
        for d in range(x.shape[1]):
            images[i, d] = x[i, d] + w.constant[d]
    product(images, 1, t.hidden[len(w.biases) - 1], False, w.head, True)


@inner_kernel
def add_plain_gradients(
    sums: Weights, x: np.ndarray, shares: np.ndarray, directions: np.ndarray, spare: np.ndarray
) -> None:
    """Those of a potential's quadratic and linear terms. `directions` may have no rows."""
    for i in range(len(x)):
        for d in range(x.shape[1]):
            along = directions[i, d] if len(directions) else F(0)
            sums.linear[d] += shares[i] * x[i, d] + along
            spare[i, d] = F(0.5) * shares[i] * x[i, d] + along
    product(sums.quadratic, 1, spare, True, x, False)


@inner_kernel
def add_gradients(
    w: Weights, t: Trace, sums: Weights, outer: np.ndarray, shares: np.ndarray, more: np.ndarray
) -> None:
    """Add what is owed to the head's `outer`, and to `shares` times the deltas plus `more`."""
    product(sums.head, 1, outer, True, t.hidden[len(w.biases) - 1], False)
    for layer in range(len(w.biases)):
        delta, bias = t.deltas[layer], sums.biases[layer]
        for i in range(len(delta)):
            for j in range(delta.shape[1]):
                delta[i, j] *= shares[i]
            for j in range(delta.shape[1] if len(more) else 0):
                delta[i, j] += more[layer, i, j]
            for j in range(delta.shape[1]):
                bias[j] += delta[i, j]
        if layer:
            product(sums.mixes[layer - 1], 1, delta, True, t.hidden[layer - 1], False)
        if layer < len(w.direct):
            product(sums.direct[layer], 1, delta, True, t.inputs, False)
        if len(w.squared):
            _set_products(t.spare, delta, t.roots[layer], F(2))
            product(sums.squared[layer], 1, t.spare, True, t.inputs, False)


@inner_kernel
def add_slope_gradients(
    w: Weights, t: Trace, directions: np.ndarray, along: Trace, sums: Weights
) -> None:
    """For the potential's derivative in `directions`, add the part that `deltas` give at once.

    The rest goes through the activations, and is left in `along.deltas`.
    """
    top, (dim, waves) = len(w.biases) - 1, w.frequencies.shape
    plain = t.inputs.shape[1] - 2 * waves
    for i in range(len(directions)):
        for d in range(plain):
            along.inputs[i, d] = directions[i, d] * w.gain[d] if d < dim else 0
        for k in range(plain, plain + waves):
            turn = F(0)
            for d in range(dim):
                turn += along.inputs[i, d] * w.frequencies[d, k - plain]
            along.inputs[i, k] = turn * t.inputs[i, k + waves]
            along.inputs[i, k + waves] = -turn * t.inputs[i, k]
    for layer in range(top + 1):
        change, delta, root = along.hidden[layer], t.deltas[layer], along.roots[layer]
        if layer:
            product(change, 0, along.hidden[layer - 1], False, w.mixes[layer - 1], True)
            product(sums.mixes[layer - 1], 1, delta, True, along.hidden[layer - 1], False)
        if layer < len(w.direct):
            product(change, min(layer, 1), along.inputs, False, w.direct[layer], True)
            product(sums.direct[layer], 1, delta, True, along.inputs, False)
        if len(w.squared):
            product(root, 0, along.inputs, False, w.squared[layer], True)
            _add_products(change, root, t.roots[layer], F(2))
            _set_products(t.spare, delta, root, F(2))
            product(sums.squared[layer], 1, t.spare, True, t.inputs, False)
            _set_products(t.spare, delta, t.roots[layer], F(2))
            product(sums.squared[layer], 1, t.spare, True, along.inputs, False)
        bent, slope, curvature = along.deltas[layer], t.slopes[layer], t.curvatures[layer]
        for i in range(len(change)):
            for j in range(change.shape[1]):
                bent[i, j] = curvature[i, j] * change[i, j]
                change[i, j] *= slope[i, j]
    for i in range(len(directions)):
        for j in range(sums.head.shape[1]):
            sums.head[0, j] += along.hidden[top, i, j]
    for layer in range(top, 0, -1):
        product(t.spare, 0, along.deltas[layer], False, w.mixes[layer - 1], False)
        _add_products(along.deltas[layer - 1], t.spare, t.slopes[layer - 1], F(1))


@inner_kernel
def _set_products(out: np.ndarray, a: np.ndarray, b: np.ndarray, factor: F) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = factor * a[i, j] * b[i, j]


@inner_kernel
def _add_products(out: np.ndarray, a: np.ndarray, b: np.ndarray, factor: F) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] += factor * a[i, j] * b[i, j]
