"""A call leaves the caller's process as it was, and works in whatever state that is."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import otmap
from otmap._runtime.host import quiet

BRIEF = {"objective": "semidual", "steps": 8, "diagnose": False, "validate": False}
FRESH_PROCESS = """
import random, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np, threadpoolctl, torch
import otmap

def state():
    with ThreadPoolExecutor(1) as new:
        threads = torch.get_num_threads(), new.submit(torch.get_num_threads).result()
    pools = {each["filepath"]: each["num_threads"] for each in threadpoolctl.threadpool_info()}
    draws = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    return {"filters": list(warnings.filters), "threads": threads, "random": draws} | pools

torch.set_num_threads(2)
x, y = np.random.default_rng(0).normal(size=(2, 200, 2))
calls = [lambda: otmap.fit(x, y, "semidual", steps=5), lambda: otmap.couple(x, y, solver="emd")]
before = state()
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda call: call(), 2 * calls))
after = state()
print([(name, before[name], after[name]) for name in before if before[name] != after[name]])
"""


@pytest.mark.slow
def test_first_calls_from_several_threads_change_no_global_state():
    assert subprocess.check_output([sys.executable, "-c", FRESH_PROCESS], text=True).strip() == "[]"


def test_fits_side_by_side_are_those_made_alone_and_spare_the_callers_draws(clouds):
    def mapped(seed):
        return otmap.fit(*clouds, seed=seed, **BRIEF)(clouds[0])

    alone, own = [mapped(seed) for seed in range(3)], torch.Generator().manual_seed(7)
    torch.manual_seed(7)
    with ThreadPoolExecutor(3) as pool:
        fits = [pool.submit(mapped, seed) for seed in range(3)]
        while not all(fit.done() for fit in fits):
            assert torch.rand(()) == torch.rand((), generator=own)
            threading.Event().wait(0.002)
    np.testing.assert_array_equal([fit.result() for fit in fits], alone)


def test_silence_in_one_thread_mutes_no_other():
    with pytest.warns(UserWarning) as heard, quiet(), ThreadPoolExecutor(1) as other:
        warnings.warn("mine", stacklevel=1)
        other.submit(warnings.warn, "theirs").result()
    assert [str(each.message) for each in heard] == ["theirs"]


MODES = {
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
    "autocast": lambda: torch.autocast("cpu"),
    "another device": lambda: torch.device("meta"),
}


@pytest.mark.parametrize("mode", MODES)
def test_the_callers_torch_modes_change_nothing(mode, clouds):
    expected = otmap.fit(*clouds, seed=3, **BRIEF)(clouds[0])
    with MODES[mode]():
        x, y = (torch.tensor(side, device="cpu") for side in clouds)
        mapped = otmap.fit(x, y, seed=np.int64(3), **BRIEF)(x)
    np.testing.assert_array_equal(mapped, expected)


@pytest.mark.parametrize(("arch", "conditional"), [("icnn", False), ("mlp[fourier=2]", True)])
def test_vmap_jacobians_and_export_work_on_a_map(arch, conditional, rng):
    x, y = rng.normal(size=(400, 2)), rng.normal(size=(400, 2)).clip(min=0)
    doses = {"target_condition": np.arange(400) % 2} if conditional else {}
    transport, points = otmap.fit(x, y, arch=arch, **BRIEF, **doses), torch.tensor(x[:12])
    given = (torch.arange(12.0) % 2,) if conditional else ()
    expected = transport(points, *given)
    close = {"rtol": 1e-4, "atol": 1e-5}
    torch.testing.assert_close(torch.vmap(transport)(points, *given), expected, **close)
    exported = torch.export.export(transport, (points.flip(0), *given), strict=False).module()
    torch.testing.assert_close(exported(points, *given), expected, **close)
    one = points[0], *(each[0] for each in given)
    by_autograd = torch.autograd.functional.jacobian(
        lambda point: transport(point, *one[1:]), one[0]
    )
    torch.testing.assert_close(torch.func.jacrev(transport)(*one), by_autograd, **close)


class Dropout(otmap.Objective):
    """Records the gradients of one loss with and without recomputing it."""

    def __init__(self):
        self.gradients_found, self.draws_after_seeding = [], []

    def loss(self, learner, batch):
        def dropped(x):
            return (torch.nn.functional.dropout(learner.map(x), 0.5) - batch.y).square().mean()

        for function in (dropped, partial(checkpoint, dropped, use_reentrant=False)):
            torch.manual_seed(5)
            loss = function(batch.x)
            self.gradients_found.append(torch.autograd.grad(loss, learner.map.head.weight)[0])
        torch.manual_seed(5)
        self.draws_after_seeding.append(torch.rand(3))
        return dropped(batch.x)


def test_inside_an_objective_torch_behaves_as_torch(clouds):
    state = torch.get_rng_state()
    otmap.fit(*clouds, objective := Dropout(), steps=1, diagnose=False)
    torch.testing.assert_close(*objective.gradients_found)
    expected = torch.rand(3, generator=torch.Generator().manual_seed(5))
    assert torch.equal(objective.draws_after_seeding[0], expected)
    assert torch.equal(torch.get_rng_state(), state)


def test_fits_that_draw_from_torchs_generator_take_turns(clouds):
    class Noisy(otmap.Objective):
        def loss(self, learner, batch):
            return (learner.map(batch.x) - batch.y + torch.randn_like(batch.y)).square().mean()

    def mapped(seed):
        return otmap.fit(*clouds, seed=seed, **BRIEF | {"objective": Noisy()})(clouds[0])

    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal([*pool.map(mapped, range(3))], [*map(mapped, range(3))])


FORK = """
import multiprocessing, sys
import numpy as np, torch
import otmap

torch.set_num_threads(2)
x = np.random.default_rng(0).normal(size=(100_000, 4))
T = otmap.load(sys.argv[1])
expected = T(x)

def apply():
    again = otmap.load(sys.argv[1])
    assert np.allclose(again(x), expected) and T.outside(x).mean() < 0.05 < T.shared_mass(x).mean()

child = multiprocessing.get_context("fork").Process(target=apply, daemon=True)
child.start()
child.join(60)
print(child.exitcode)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_map_works_in_a_forked_child(rng, tmp_path):
    otmap.fit(*rng.normal(size=(2, 500, 4)), "gaussian", unbalanced=True).save(tmp_path / "map")
    assert subprocess.check_output([sys.executable, "-c", FORK, tmp_path / "map"]).strip() == b"0"
