"""Other libraries' maps. Each is fitted on (x, y), and returns a function of points."""

import itertools
from time import perf_counter

import numpy as np


def pot(name, x, y, most=4000):
    """One of POT's mapping classes, on at most `most` points if it needs a plan."""
    import ot

    if name == "LinearTransport":
        model = ot.da.LinearTransport().fit(Xs=x, Xt=y)
    elif name == "EMDTransport":
        model = ot.da.EMDTransport(max_iter=10**9).fit(Xs=x[:most], Xt=y[:most])
    else:
        # The default regularisation is absolute; this is 2% of the median cost.
        model = ot.da.SinkhornTransport(
            reg_e=0.02, norm="median", method="sinkhorn", out_of_sample_map="ferradans"
        )
        model.fit(Xs=x[:most], Xt=y[:most])
    return lambda points: model.transform(Xs=points)


def ott_enot(x, y, seconds, batch_size=256):
    """OTT-JAX's ENOT with its default networks, until the time is up. Compiling is free."""
    from ott.neural.methods.expectile_neural_dual import ExpectileNeuralDual

    rng = np.random.default_rng(0)

    def batches(points):
        points = points.astype(np.float32)
        return (points[rng.integers(len(points), size=batch_size)] for _ in itertools.count())

    solver = ExpectileNeuralDual(x.shape[1], num_train_iters=20)
    loaders = [batches(points) for points in (x, y, x, y)]
    potentials = solver(*loaders)
    end = perf_counter() + seconds
    while perf_counter() < end:
        potentials = solver(*loaders)
        solver.state_f.step.block_until_ready()
    return lambda points: np.asarray(potentials.transport(points.astype(np.float32)))


def ott_entropic(x, y, seconds):
    """OTT-JAX's entropic maps for two epsilons, on as many points as a trial says fit the time."""
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers.linear import solve

    def fitted(size, epsilon):
        cloud = PointCloud(
            x[:size].astype(np.float32),
            y[:size].astype(np.float32),
            epsilon=epsilon,
            relative_epsilon="mean",
        )
        potentials = jax.block_until_ready(
            jax.jit(lambda geometry: solve(geometry, max_iterations=500))(cloud)
        ).to_dual_potentials()
        return lambda points: np.vstack(
            [potentials.transport(part) for part in np.array_split(points, 20)]
        )

    maps = []
    for epsilon in (0.002, 0.01):
        start = perf_counter()
        fitted(2048, epsilon)
        # The work grows with the square of the size.
        size = int(2048 * (seconds / 2 / (perf_counter() - start)) ** 0.5)
        maps.append(fitted(min(size, 16_384), epsilon))
    return maps
