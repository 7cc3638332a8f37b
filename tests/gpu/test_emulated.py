"""The device code, on a stand-in for a GPU. It shows misplaced tensors, but nothing of speed."""

import numpy as np
import pandas as pd
import pytest
import torch

import otmap
from otmap.registry import catalog
from tests.gpu.emulator import emulated

pytestmark = pytest.mark.filterwarnings("ignore::otmap.OtmapWarning")
TINY = {"steps": 3, "batch_size": 32, "diagnose": False, "validate": False}
OBJECTIVES = [
    each.name
    for each in catalog().components("objective")
    if each.load().__module__.startswith("otmap_plugins")
]


@pytest.fixture(params=["mps"])
def device(request):
    with emulated(request.param) as found:
        yield found


def on(device, points):
    return torch.tensor(points, dtype=torch.float32, device=device)


def test_the_emulator_refuses_what_a_device_refuses(device):
    there = torch.ones(2, 2, device=device) + 1
    assert (there.device, there.cpu().numpy().sum()) == (device, 8)
    with pytest.raises(TypeError, match="host cannot read"):
        np.asarray(there[0])
    with pytest.raises(RuntimeError, match="mixes"):
        there + torch.ones(2)
    with pytest.raises(TypeError, match="float64"):
        there.double()
    with pytest.raises(NotImplementedError):
        torch.linalg.solve(there, there)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_every_objective_trains_and_maps_there(objective, device, clouds, tmp_path):
    x, y = (side[:150] for side in clouds)
    transport = otmap.fit(x, y, objective, device=device, **TINY)
    moved = transport(on(device, x))
    assert moved.device == device
    transport.save(tmp_path / "map.otmap")
    np.testing.assert_allclose(moved.cpu(), otmap.load(tmp_path / "map.otmap")(x), atol=1e-3)
    assert np.abs(transport(x).mean(0) - y.mean(0)).max() < 0.5
    assert transport.interpolate(on(device, x)).device == device
    if transport.can_draw:
        assert transport.sample(on(device, x), seed=0).device == device


ANGLES = np.arange(200) % 4 * 90
KINDS = {
    "an inverse": {"inverse": True},
    "bounds": {"bounds": {0: (0, None)}, "inverse": True},
    "a periodic condition": {
        "source_condition": ANGLES,
        "target_condition": ANGLES,
        "period": 360,
        "inverse": True,
    },
    "components": {"components": 1, "inverse": True},
    "shared mass": {"unbalanced": True, "diagnose": True},
    "a cost": {"cost": "pnorm[p=3]"},
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_map_does_there_what_it_does_on_the_host(kind, device, clouds, tmp_path):
    (x, y), options = (side[:200] for side in clouds), KINDS[kind]
    otmap.fit(x, y, "semidual", device=device, **TINY | options).save(tmp_path / "map.otmap")
    host, there = (otmap.load(tmp_path / "map.otmap", where) for where in ("cpu", device))
    condition = options.get("source_condition")
    for name in ("forward", "shared_mass", *["inverse"] * host.has_inverse):
        found = getattr(there, name)(on(device, x), condition)
        np.testing.assert_allclose(found.cpu(), getattr(host, name)(x, condition), atol=1e-3)
    assert np.array_equal(there.outside(on(device, 3 * x)), host.outside(3 * x))
    given = {"source_condition": condition, "target_condition": condition}
    assert otmap.evaluate(there, x, y, **given).flags == otmap.evaluate(host, x, y, **given).flags


def test_a_checkpoint_from_there_goes_on_there(device, clouds, tmp_path):
    options = TINY | {"steps": 8, "device": device, "checkpoint": tmp_path / "fit.checkpoint"}
    whole = otmap.fit(*clouds, "semidual", **options)
    otmap.fit(*clouds, "semidual", callback=lambda record: record.step >= 4, **options)
    assert options["checkpoint"].exists()
    resumed = otmap.fit(*clouds, "semidual", resume=True, **options)
    np.testing.assert_allclose(resumed(clouds[0]), whole(clouds[0]), atol=1e-4)


@pytest.mark.parametrize("device", ["mps", "cuda"], indirect=True)
@pytest.mark.parametrize("components", [None, 2])
def test_a_correction_that_is_loaded_there_takes_a_later_batch(components, device, rng, tmp_path):
    day = np.arange(900) % 3
    cells = pd.DataFrame(rng.normal(size=(900, 3)) + day[:, None], columns=[*"abc"])
    cells, path = cells.assign(day=day), tmp_path / "map.otmap"
    otmap.correct(cells[day < 2], "day", 0, save_map=path, components=components, workers=1)
    corrected = otmap.correct(cells, "day", known=otmap.load(path, device), workers=1)
    assert corrected.groupby("day").mean().abs().max().max() < 0.4


@pytest.mark.parametrize("solver", ["auction", "sinkhorn"])
def test_a_plan_between_points_there_gives_its_pairs_and_its_loss_there(solver, device, clouds):
    x, y = (on(device, side[:50]) for side in clouds)
    plan = otmap.couple(x, y, solver=solver)
    assert plan.pairs()[1].device == plan.loss().device == device
    assert plan.cost == pytest.approx(otmap.couple(x.cpu(), y.cpu(), solver=solver).cost, rel=1e-3)
