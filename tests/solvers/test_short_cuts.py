"""The ways to a small plan that spare the compiler, or double precision."""

import subprocess
import sys

import numpy as np
import ot
import pytest
import torch
from scipy.spatial.distance import cdist

import otmap
from otmap.registry import create
from otmap.training.bisection import match_by_bisection


@pytest.mark.parametrize(("n", "m", "weighted"), [(60, 60, False), (70, 45, False), (40, 50, True)])
def test_a_single_use_gives_the_very_plan_of_the_kernels(n, m, weighted, rng):
    x, y = rng.normal(size=(n, 3)), rng.normal(size=(m, 3)) + 1
    a, b = (rng.random(k) if weighted else np.ones(k) for k in (n, m))
    solver = create("solver", "auction")
    once, usual = (otmap.couple(x, y, a, b, each) for each in (solver.for_single_use(), solver))
    assert np.array_equal(once.to_dense(), usual.to_dense())


def test_a_first_small_plan_never_loads_the_compiler():
    code = (
        "import sys, numpy as np, otmap; x = np.random.default_rng(0).normal(size=(90, 2));"
        "print(otmap.couple(x[:50], x[50:]).converged, 'numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"True", b"False"]


@pytest.mark.parametrize("offset", [0, 30, 1e4])
@pytest.mark.parametrize("m", [48, 37])
def test_wide_float32_points_get_the_optimal_plan_however_far_from_zero(m, offset, rng):
    x, y = (torch.tensor(rng.normal(size=(k, 600)) + offset).float() for k in (48, m))
    plan = otmap.couple(x.requires_grad_(), y)
    least = ot.emd2([], [], cdist(x.detach().double(), y.double(), "sqeuclidean") / 2)
    assert plan.converged
    assert plan.cost == pytest.approx(least, rel=1e-6)


def test_bisection_gives_a_permutation_near_the_optimal_one(rng):
    x, y = rng.normal(size=(2, 1000, 5))
    partners = match_by_bisection(x, y)
    assert sorted(partners) == list(range(1000))
    assert np.square(x - y[partners]).sum(1).mean() / 2 < 1.4 * otmap.couple(x, y).cost
