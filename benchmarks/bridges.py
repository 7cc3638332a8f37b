"""The bridge against closed forms and against Sinkhorn's plan."""

import numpy as np
import torch
from scipy import linalg

import otmap
from benchmarks.solvers import timed
from benchmarks.table import IMAGES, table
from otmap.toolkit import energy_test

POINTS, SEEDS = 20_000, range(3)


def _root(matrix):
    values, vectors = linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(min=0)) @ vectors.T


def gaussian_plan(source, target, epsilon):
    """The covariance of the entropic plan between two Gaussians (Janati et al., 2020)."""
    root, unit = _root(source), np.eye(len(source))
    inner = _root(root @ target @ root + epsilon**2 / 4 * unit)
    cross = root @ inner @ linalg.inv(root) - epsilon / 2 * unit
    return np.block([[source, cross], [cross.T, target]])


def bures_uvp(points, mean, covariance):
    own, root = np.cov(points.T), _root(covariance)
    squared = np.trace(own + covariance - 2 * _root(root @ own @ root))
    return 100 * (squared + np.square(points.mean(0) - mean).sum()) / covariance.trace()


def between_gaussians(dim, epsilon, seed):
    rng = np.random.default_rng([seed, 28])
    roots = [
        np.exp(rng.uniform(-np.log(2), np.log(2), (dim, 1))) ** 0.5
        * linalg.qr(rng.normal(size=(dim, dim)))[0]
        for _ in range(2)
    ]
    shift = rng.normal(size=dim)
    x, y, fresh = (
        rng.normal(size=(n * POINTS, dim)) @ roots[k] for n, k in ((1, 0), (1, 1), (10, 0))
    )
    seconds, bridge = timed(
        lambda: otmap.fit(x, y + shift, f"bridge[epsilon={epsilon}]", seed=seed)
    )
    joint = np.hstack([fresh, bridge.sample(fresh, seed=seed)])
    truth = gaussian_plan(*(root.T @ root for root in roots), epsilon)
    return bures_uvp(joint, np.r_[0 * shift, shift], truth), seconds


@table(
    [f"{dim}-D, epsilon {epsilon}" for dim in (2, 16, 64) for epsilon in (0.1, 1, 10)],
    ["Bures-Wasserstein UVP (%)", "seconds"],
)
def Gaussians(row):
    dim, epsilon = row.split("-D, epsilon ")
    return np.median([between_gaussians(int(dim), float(epsilon), seed) for seed in SEEDS], axis=0)


def moons(count, rng):
    angle, lower = rng.uniform(0, np.pi, count), rng.random((count, 1)) < 0.5
    arc = np.column_stack([np.cos(angle) - 0.5, np.sin(angle) - 0.25])
    return 1.5 * (np.where(lower, -arc, arc) + 0.08 * rng.normal(size=(count, 2)))


def sinkhorn_means(x, y, fresh, epsilon):
    """The conditional means at `fresh` under POT's converged plan between `x` and `y`."""
    import ot

    weights = ot.unif(len(x))
    _, log = ot.sinkhorn(
        weights, weights, ot.dist(x, y) / 2, epsilon, numItermax=10**5, stopThr=1e-6, log=True
    )
    logits = np.log(log["v"]) - ot.dist(fresh, y) / 2 / epsilon
    return torch.from_numpy(logits).softmax(1).numpy() @ y


def to_moons(epsilon, seed):
    rng = np.random.default_rng([seed, 29])
    x, y = rng.normal(size=(POINTS, 2)), moons(POINTS, rng)
    bridge = otmap.fit(x, y, f"bridge[epsilon={epsilon}]", seed=seed)
    fresh, target = rng.normal(size=(2, 5000, 2)), moons(5000, rng)
    truth = sinkhorn_means(fresh[0], target, fresh[1], epsilon)
    error = 100 * np.square(bridge(fresh[1]) - truth).sum(1).mean() / target.var(0).sum()
    distance, shuffled = energy_test(bridge.sample(fresh[1], seed=seed), target)
    return error, distance, np.quantile(shuffled, 0.95)


@table(["0.02", "0.1", "1"], ["L2-UVP of the means (%)", "energy distance of draws", "noise floor"])
def Moons(epsilon):
    return np.median([to_moons(float(epsilon), seed) for seed in SEEDS], axis=0)


def split_in_two(objective, seed):
    rng = np.random.default_rng([seed, 30])
    x, centres = 0.01 * rng.normal(size=(POINTS, 2)), np.where(rng.random(POINTS) < 0.3, -2, 2)
    y = np.column_stack([centres, 0 * centres]) + 0.2 * rng.normal(size=(POINTS, 2))
    bridge = otmap.fit(x, y, objective, seed=seed)
    draws = bridge.sample(x[:200].repeat(20_000, 0), seed=seed)
    shares = 100 * (draws[:, 0] < 0).reshape(200, -1).mean(1)
    return shares.mean(), shares.min(), shares.max()


@table(["bridge[epsilon=1]", "bridge"], ["mean share (%)", "least", "most"])
def Split(objective):
    return np.median([split_in_two(objective, seed) for seed in SEEDS], axis=0)


@table(
    ["bridge[epsilon=0.25]", "bridge", "semidual", "flow-matching"],
    ["branching[dim=2]", "branching[dim=16]"],
)
def Branching(objective):
    runs = [otmap.run(objective, f"branching[dim={dim}]", samples=POINTS) for dim in (2, 16)]
    if "epsilon" in objective:
        runs[0].save_picture(IMAGES / "branching.jpg", dpi=70)
    return [run.metrics["draw_error"] for run in runs]
