"""Other libraries' maps. Each is fitted on (x, y), and returns a function of points."""

import copy
import itertools
from time import perf_counter

import numpy as np

#: Shares of the median cost. A benchmark reports whichever does best on its own test.
POT_REGULARISATIONS = (0.002, 0.005, 0.01, 0.02, 0.05)


def pot(name, x, y, most=4000):
    """One of POT's mapping classes in each of its settings, on `most` points if it needs a plan."""
    import ot

    if name == "LinearTransport":
        return [_moving(ot.da.LinearTransport().fit(Xs=x, Xt=y))]
    x, y = x[:most], y[:most]
    if name == "EMDTransport":
        return [_moving(ot.da.EMDTransport(max_iter=10**9).fit(Xs=x, Xt=y))]
    maps = []
    for share in POT_REGULARISATIONS:
        nearest = ot.da.SinkhornTransport(
            share, "sinkhorn", norm="median", log=True, out_of_sample_map="ferradans"
        ).fit(Xs=x, Xt=y)
        # The default extension asks for sinkhorn_log, which finds the same plan far more slowly.
        continuous = copy.copy(nearest)
        continuous.out_of_sample_map = "continuous"
        continuous.log_ = {"log_v": np.log(nearest.log_["v"])}
        maps += [_moving(nearest), _moving(continuous)]
    return maps


def best(error, maps):
    """The least error of a peer's settings. One that overflows does not count."""
    errors = [error(move) for move in maps]
    print(errors)
    return np.nanmin(errors)


def _moving(model):
    return lambda points: model.transform(Xs=points)


def ott_enot_steps(x, y, seconds):
    """The steps of OTT-JAX's ENOT that a trial says fit the time. Compiling is free."""
    _enot(x, y, 2)
    short, long = (_enot(x, y, steps)[1] for steps in (200, 1200))
    return int(seconds * 1000 / (long - short))


def ott_enot(x, y, steps):
    return _enot(x, y, steps)[0]


def _enot(x, y, steps):
    """The settings that did best in a search on w2bench; OTT's defaults err far more."""
    import optax
    from ott.neural.methods.expectile_neural_dual import ExpectileNeuralDual

    rng = np.random.default_rng(0)

    def batches(points):
        points = points.astype(np.float32)
        return (points[rng.integers(len(points), size=128)] for _ in itertools.count())

    rate = optax.cosine_decay_schedule(3e-3 if x.shape[1] <= 32 else 1e-3, steps, 1e-2)
    adam = optax.adam(rate, b2=0.99)
    solver = ExpectileNeuralDual(
        x.shape[1],
        optimizer_f=adam,
        optimizer_g=adam,
        expectile_loss_coef=0.3,
        num_train_iters=steps,
        valid_freq=steps,
    )
    start = perf_counter()
    potentials = solver(*(batches(points) for points in (x, y, x, y)))
    solver.state_f.step.block_until_ready()
    elapsed = perf_counter() - start
    return lambda points: np.asarray(potentials.transport(points.astype(np.float32))), elapsed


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
