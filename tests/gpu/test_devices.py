"""Meta tensors have no values, so reading one back, or mixing in a host tensor, raises."""

import numpy as np
import pytest
import torch

import otmap
from otmap._runtime.devices import moved_like
from otmap._runtime.workers import Workers
from otmap.fitting.lifecycle import training_device
from otmap.fitting.runs import plan_run
from otmap.registry import create
from otmap.samples.dataset import prepare
from otmap.samples.problem_data import draw_samples
from otmap.training.trainer import Trainer

TINY = {"steps": 3, "batch_size": 32}
TRAINED = ["dpot", "deepparticle", "monge-gap", "semidual", "enot", "w2l", "maximin"]


class Pairs(otmap.CouplingSolver):
    """Runs on the host, and pairs points in order."""

    def solve(self, x, y, a, b):
        return otmap.Coupling.from_permutation(x, y, np.arange(len(x)))


@pytest.mark.parametrize("objective", TRAINED)
def test_a_step_stays_on_its_device_but_for_the_points_of_each_plan(objective, monkeypatch):
    crossings, to_host = [], torch.Tensor.cpu

    def cross(tensor):
        if not tensor.is_meta:
            return to_host(tensor)
        crossings.append(tensor.shape)
        return torch.randn(tensor.shape)

    (method,) = plan_run(objective, "square", samples=256, solver=Pairs(), **TINY)
    pairs = prepare(*draw_samples(create("problem", "square"), 256, 1, 0, False)).pairs
    with Workers(1) as workers:
        trainer = Trainer(method, pairs, torch.device("meta"), 0, workers)
        monkeypatch.setattr(torch.Tensor, "cpu", cross)
        trainer.refresh()
        assert trainer.advance(0.5).is_meta
    # Each plan that is solved takes two clouds to the host. The debiased objectives solve three
    # plans for a batch, since the fourth is the transpose of one, and the Monge gap adds another.
    solved = {"dpot": 3, "deepparticle": 3, "monge-gap": 4}.get(objective, 0)
    assert len(crossings) == 2 * solved * method.recipe.batches_per_step
    assert bool(crossings) == (method.solver is not None)


@pytest.mark.parametrize("objective", ["dpot", "w2l", "gaussian", "entropic"])
def test_a_fitted_model_moves_to_a_device_whole(objective, clouds):
    fitted = otmap.fit(*clouds, objective, inverse=True, diagnose=False, validate=False, **TINY)
    model, points = fitted.to("meta").model, torch.empty(5, 2, device="meta")
    assert model(points).is_meta
    assert model(points, inverse=True).is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="CUDA is not available")
@pytest.mark.parametrize("objective", [*TRAINED, "gaussian", "entropic"])
def test_cuda_trains_and_maps_like_the_host(objective, clouds):
    x, y = clouds
    host, gpu = (otmap.fit(x, y, objective, device=name, **TINY) for name in ("cpu", "cuda"))
    moved = gpu(torch.as_tensor(x, device="cuda"))
    assert moved.is_cuda
    # Both start from one seed's weights and batches, so only rounding sets them apart.
    np.testing.assert_allclose(moved.cpu(), host(x), atol=0.02)


def test_auto_keeps_a_small_job_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    sizes = [(8, 3000), (8, 10**6), (1000, 3000)]
    chosen = [training_device("auto", otmap.Task(*size)).type for size in sizes]
    assert chosen == ["cpu", "cuda", "cuda"]


def test_a_change_of_type_is_never_made_while_crossing_devices(monkeypatch):
    steps, convert = [], torch.Tensor.to

    def record(tensor, where):
        steps.append((tensor.device.type, where))
        return convert(tensor, where)

    values, like = torch.zeros(2, dtype=torch.float64), torch.zeros(2, device="meta")
    monkeypatch.setattr(torch.Tensor, "to", record)
    moved_like(values, like)
    assert steps == [("cpu", torch.float32), ("cpu", like.device)]


def test_a_float32_map_exports_to_a_graph_that_runs(clouds, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    from otmap.transport.export import export_onnx

    transport = otmap.fit(
        clouds[0], clouds[1].clip(0), "gaussian", diagnose=False, validate=False
    ).float()
    export_onnx(transport, tmp_path / "a.onnx")
    points = clouds[0].astype("f4")
    (mapped,) = onnxruntime.InferenceSession(str(tmp_path / "a.onnx")).run(None, {"points": points})
    np.testing.assert_allclose(mapped, transport(points), atol=1e-3)
