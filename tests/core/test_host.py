"""A call leaves the caller's process as it was, and works in whatever state that is."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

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
print([name for name in before if before[name] != after[name]])
"""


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
    exported = torch.export.export(transport, (points.flip(0), *given)).module()
    torch.testing.assert_close(exported(points, *given), expected, **close)
    one = points[0], *(each[0] for each in given)
    by_autograd = torch.autograd.functional.jacobian(
        lambda point: transport(point, *one[1:]), one[0]
    )
    torch.testing.assert_close(torch.func.jacrev(transport)(*one), by_autograd, **close)
