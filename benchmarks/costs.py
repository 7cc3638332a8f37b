"""Maps and plans under other costs than the default, beside OTT-JAX and POT."""

from functools import cache

import numpy as np

import otmap
from benchmarks.cytometry import sachs
from benchmarks.solvers import timed
from benchmarks.table import IMAGES, table
from otmap.registry import create

PROBLEMS = [
    *(f"pnorm[dim={dim},p={p}]" for p in (1.5, 3) for dim in (2, 3, 8)),
    *(f"{name}[dim={dim}]" for name in ("elastic", "periodic") for dim in (2, 3, 8)),
    *(f"sphere[dim={dim}]" for dim in (3, 8)),
]
POINTS, SEEDS = 20_000, range(3)


def samples(name, seed):
    """The problem, its training points, and a function that gives a map's L2-UVP."""
    problem, rng = create("problem", name), np.random.default_rng([seed, 27])
    x, y = problem.sample_source(POINTS, rng), problem.sample_target(POINTS, rng)
    fresh = problem.sample_source(2000, rng)

    def error(move):
        import torch

        found, truth = (
            problem.cost.embed(problem.cost.wrap(torch.tensor(np.array(f(fresh), float)))).numpy()
            for f in (move, problem.true_map)
        )
        return 100 * np.square(found - truth).sum(1).mean() / truth.var(0).sum()

    return problem, x, y, error


@table(PROBLEMS, ["otmap fit", "its first seed", "true zeros kept (%)", "called Good (%)"])
def Maps(name):
    figures = []
    for seed in SEEDS:
        problem, x, y, error = samples(name, seed)
        transport = otmap.fit(x, y, cost=problem.cost, seed=seed)
        zeros = problem.metrics(transport, np.random.default_rng(seed)).get("zeros_kept", np.nan)
        figures.append([error(transport), 100 * zeros, 100 * transport.diagnosis.passed])
        if not seed and ("dim=2" in name or name == "sphere[dim=3]"):
            picture = IMAGES / f"cost-{name.partition('[')[0]}.jpg"
            otmap.Run(transport, problem, {"seed": seed}).save_picture(picture, dpi=70)
    print(figures)
    error, zeros, _ = np.median(figures, axis=0)
    return error, figures[0][0], zeros, np.mean(figures, axis=0)[2]


@table(
    [PROBLEMS[0], *(name for name in PROBLEMS if "dim=2" not in name)],
    ["fitted under the default cost", "OTT-JAX entropic", "its epsilon"],
)
def Baselines(name):
    problem, x, y, error = samples(name, 0)
    errors = {}
    for share, move in ott_entropic(problem.cost, x, y):
        errors[share] = error(move)
        if not errors[share] <= min(errors.values()):
            break
    print(errors)
    best = min(errors, key=errors.get)
    return error(otmap.fit(x, y, "semidual", validate=False, diagnose=False)), errors[best], best


def ott_entropic(cost, x, y):
    """Its map for ever larger epsilons, as shares of the mean cost.

    The exact plan's potentials start the first, and each starts the next, so that all converge.
    """
    import jax.numpy as jnp
    import torch
    from jax.tree_util import register_pytree_node_class
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    @register_pytree_node_class
    class Kernel(Geometry):
        def apply_kernel(self, scaling, eps=None, axis=0):
            """The same product, without a copy of the matrix."""
            return self._kernel_matrix @ scaling if axis else scaling @ self._kernel_matrix

    plan = otmap.couple(x, y, cost=cost)
    costs, f, g = (each.astype("f4") for each in (plan.costs, *plan.potentials))
    mean = costs.mean()
    del plan
    for share in 0.000125 * 2 ** min(x.shape[1], 5) * 2.0 ** np.arange(9):
        epsilon = float(share * mean)
        # With the last potentials taken out, the quick kernel mode does not underflow.
        kernel = torch.from_numpy(f[:, None] - costs).add_(torch.from_numpy(g)).div_(epsilon)
        geometry = Kernel(
            kernel_matrix=jnp.from_dlpack(kernel.clamp_(min=-50, max=50).exp_()), epsilon=epsilon
        )
        found = solve(geometry, lse_mode=False, threshold=1e-2, max_iterations=300)
        assert found.converged
        f, g = (old + np.array(new - new.mean()) for old, new in ((f, found.f), (g, found.g)))
        f -= (f[:200, None] + g - costs[:200]).max(1).mean()
        del kernel, geometry, found

        def move(points, g=g, epsilon=epsilon):
            """As OTT-JAX defines it: the move that the entropic potential's gradient stands for."""
            weights = torch.from_numpy((g - cost.matrix(points, y)) / epsilon).softmax(1)
            # Evenly spaced quantiles of each point's targets stand in for all of them.
            levels = ((torch.arange(2000.0).double() + 0.5) / 2000).repeat(len(points), 1)
            targets = torch.searchsorted(weights.cumsum_(1), levels).clamp_(max=len(y) - 1)
            start = torch.tensor(points, requires_grad=True)
            cost.between(start[:, None], torch.tensor(y)[targets]).mean(1).sum().backward()
            return cost.move(start.detach(), -start.grad).numpy()

        yield share, move


MARKERS = ["raf", "mek", "plc", "pip2", "pip3", "erk", "akt", "pka", "pkc", "p38", "jnk"]


@cache
def _response_to_u0126():
    groups = sachs()
    x, y = groups["control"], groups["u0126"]
    transport = otmap.fit(x, y, cost="elastic[l1=2]")
    print(transport.diagnosis)
    return transport(x) - x, y.mean(0) - x.mean(0)


@table(MARKERS, ["cells moved (%)", "mean move", "difference of the samples' means"])
def Markers(name):
    moves, difference = (each[..., MARKERS.index(name)] for each in _response_to_u0126())
    return 100 * np.mean(moves != 0), moves.mean(), difference


PLANS = ["pnorm[p=1]", "pnorm[p=1.5]", "pnorm[p=3]", "elastic", "periodic", "sphere", "mass=0.8"]


@table(
    [f"{plan}, {dim}-D" for plan in PLANS for dim in (3, 8)],
    ["POT (s)", "otmap (s)", "times faster", "difference in cost"],
)
def Plans(row):
    import ot

    (plan, dim), rng = row.split(", "), np.random.default_rng(0)
    x, y = rng.normal(size=(2, 3000, int(dim[0])))
    y, weights = 1.3 * y + 0.5, ot.unif(3000)
    options = {"mass": 0.8} if plan == "mass=0.8" else {"cost": plan}
    costs = create("cost", options.get("cost", "sqeuclidean")).matrix(x, y)

    def theirs():
        if "mass" in options:
            return ot.partial.partial_wasserstein2(weights, weights, costs, 0.8, numItermax=10**9)
        return ot.emd2(weights, weights, costs, numItermax=10**9)

    slow, least = timed(theirs)
    fast, found = min(timed(lambda: otmap.couple(x, y, **options).cost) for _ in range(3))
    return slow, fast, slow / fast, abs(found / least - 1)
