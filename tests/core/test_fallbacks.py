"""Without numba's compiler, or the private parts of numba and torch, otmap takes a plain way."""

import json
import os
import subprocess
import sys

import numpy as np
import ot
import pytest
import torch

import otmap

FIT = """
import json, numpy as np, otmap
from otmap.toolkit import can_compile
x, z = np.random.default_rng(0).normal(size=(2, 600, 2))
T = otmap.fit(x, np.exp(z), "semidual", steps=30, batch_size=64, bounds=None, threads=2)
found = [can_compile(), T.diagnosis.energy_distance / T.diagnosis.gaussian]
print(json.dumps([*found, otmap.couple(x, z).cost, otmap.couple(cost=abs(x @ z.T)).cost]))
"""


@pytest.mark.parametrize(
    ("environment", "first"),
    [
        ({"NUMBA_DISABLE_JIT": "1"}, ""),
        ({}, "from numba.core import cgutils; del cgutils.get_or_insert_function"),
    ],
    ids=["disabled", "changed"],
)
@pytest.mark.slow
def test_fits_and_plans_need_no_compiled_kernel(environment, first):
    command = [sys.executable, "-c", first + FIT]
    compiles, left, *costs = json.loads(
        subprocess.check_output(command, env=os.environ | environment)
    )
    x, z = np.random.default_rng(0).normal(size=(2, 600, 2))
    assert not compiles and left < 0.7
    assert costs == pytest.approx([ot.emd2([], [], c) for c in (ot.dist(x, z) / 2, abs(x @ z.T))])


def test_training_and_vmap_need_no_private_part_of_torch(clouds, monkeypatch):
    options = {"steps": 6, "batch_size": 64, "diagnose": False, "validate": False}
    x = torch.tensor(clouds[0][:5])
    expected = otmap.fit(*clouds, "dpot", **options)(x)
    monkeypatch.delattr(torch, "_foreach_lerp_")
    monkeypatch.delattr(torch._C._functorch, "is_functorch_wrapped_tensor")
    transport = otmap.fit(*clouds, "dpot", **options)
    torch.testing.assert_close(torch.vmap(transport)(x), expected, atol=1e-5, rtol=1e-4)


def test_a_map_exports_without_torchs_experimental_tracer(clouds, tmp_path, monkeypatch):
    onnxruntime = pytest.importorskip("onnxruntime")
    import torch.export._trace  # which keeps its own reference to the tracer

    from otmap.transport.export import export_onnx

    transport = otmap.fit(*clouds, "dpot", arch="mlp", steps=3, diagnose=False, validate=False)
    monkeypatch.delattr(torch.fx.experimental.proxy_tensor, "make_fx")
    export_onnx(transport, path := tmp_path / "a.onnx")
    points = clouds[0].astype("f4")
    (mapped,) = onnxruntime.InferenceSession(str(path)).run(None, {"points": points})
    np.testing.assert_allclose(mapped, transport(points), atol=1e-3)
