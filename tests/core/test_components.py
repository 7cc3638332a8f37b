"""Wide and sparse tables, learnt in principal components."""

import tracemalloc
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, sparse

import otmap
from otmap.errors import DataError, IncompatibleError, SpecError
from otmap.samples.components import Components
from otmap.samples.wide import WideSample
from otmap.transport.export import export_onnx

QUICK = {"diagnose": False, "validate": False}


def log_counts(rng, cells=400, genes=260):
    """A function that draws control or treated cells, of three types."""
    base, types = rng.normal(-1.5, 1, genes), rng.normal(0, 0.7, (3, genes))
    effect = np.where(np.arange(genes) < 30, 1.5, 0)

    def draw(treated):
        rates = np.exp(base + types[rng.integers(3, size=cells)] + treated * effect)
        return np.log1p(rng.poisson(rates)).astype(np.float32)

    return draw


@pytest.fixture
def plane(rng):
    """Clouds in 40 columns whose optimal map doubles one axis and shifts along another."""
    axes = linalg.qr(rng.normal(size=(40, 2)), mode="economic")[0]

    def draw(count):
        return 3 * rng.normal(size=(count, 2)) @ axes.T + 0.1 * rng.normal(size=(count, 40))

    def truth(x):
        return x + np.outer(x @ axes[:, 0], axes[:, 0]) + 2 * axes[:, 1]

    return draw(3000), truth(draw(3000)), truth


def test_the_axes_are_those_of_the_singular_value_decomposition(rng):
    x = rng.poisson(np.exp(rng.normal(size=(300, 3)) @ rng.normal(0, 0.5, (3, 50)) - 1)) * 1.0
    found, _ = Components.learn([WideSample.of(sparse.csr_array(x))], 3, seed=0)
    expected = linalg.svd(x - x.mean(0))[2][:3].T
    assert linalg.subspace_angles(found.axes, expected).max() < 0.02


def test_a_map_in_components_is_the_true_one_and_lets_the_rest_through(plane, tmp_path):
    x, y, truth = plane
    fitted = otmap.fit(x, y, "gaussian", components=2, inverse=True, **QUICK)
    fitted.save(tmp_path / "map.otmap")
    transport = otmap.load(tmp_path / "map.otmap")
    assert transport.components == 2
    assert np.array_equal(transport(x), fitted(x))
    assert np.linalg.norm(transport(x) - truth(x), axis=1).mean() < 0.5
    assert np.linalg.matrix_rank(transport(x) - x, tol=1e-3) == 2
    np.testing.assert_allclose(transport.inverse(transport(x)), x, atol=1e-4)
    np.testing.assert_allclose(transport.interpolate(x), (x + transport(x)) / 2, atol=1e-6)
    points = torch.tensor(x[:5], requires_grad=True)
    (slope,) = torch.autograd.grad(transport.potential(points).sum(), points)
    np.testing.assert_allclose(slope, transport(x[:5]), atol=1e-4)
    runtime = pytest.importorskip("onnxruntime")
    export_onnx(transport, tmp_path / "map.onnx")
    session = runtime.InferenceSession(tmp_path / "map.onnx")
    (exported,) = session.run(None, {session.get_inputs()[0].name: x[:5].astype(np.float32)})
    np.testing.assert_allclose(exported, transport(x[:5]), atol=1e-3)


def test_each_condition_has_its_own_map_in_components(plane):
    x, _, truth = plane
    dose = np.arange(len(x)) % 2
    y = np.where(dose[:, None], truth(x), x)
    given = {"source_condition": dose, "target_condition": dose}
    transport = otmap.fit(x, y, "gaussian", components=2, **given, **QUICK)
    assert np.linalg.norm(transport(x, dose) - y, axis=1).mean() < 0.3


def test_too_few_cells_for_the_genes_choose_components_and_stay_in_range(rng):
    draw = log_counts(rng)
    x, y, new, goal = map(draw, (0, 1, 0, 1))
    with pytest.warns(otmap.OtmapWarning, match="principal components"):
        transport = otmap.fit(sparse.csr_array(x), sparse.csr_matrix(y), steps=30)
    with warnings.catch_warnings(action="error"):
        mapped = transport(sparse.csr_array(new))
    assert transport.components == 30
    assert mapped.min() >= 0
    assert mapped.max() < 1.5 * y.max()
    assert transport.outside(new).mean() < 0.05
    before, after = (np.linalg.norm(each.mean(0) - goal.mean(0)) for each in (new, mapped))
    assert after < before / 3
    assert (mapped == 0).mean() == pytest.approx((goal == 0).mean(), abs=0.02)
    assert np.array_equal(mapped, transport(new))
    assert otmap.evaluate(transport, sparse.csr_array(new), sparse.csr_array(goal)).verdict


def test_a_difference_beyond_the_components_is_never_good(rng):
    wide = np.array([8.0] * 2 + [1] * 28)
    x, y = rng.normal(size=(2, 1500, 30)) * [[wide], [np.maximum(wide, 2)]]
    with warnings.catch_warnings(action="ignore"):
        transport = otmap.fit(x, y, "gaussian", components=2)
    assert not transport.diagnosis.verdict.startswith("Good")
    assert "components" in transport.diagnosis.verdict


@pytest.mark.parametrize("options", [{}, {"transform": "log1p", "scale": "standard"}])
def test_a_sparse_matrix_gives_the_dense_ones_map(options, rng):
    x, y = map(log_counts(rng, genes=50), (0, 1))
    dense, packed = (
        otmap.fit(kind(x), kind(y), "gaussian", components=4, **options, **QUICK)(x)
        for kind in (np.asarray, sparse.coo_array)
    )
    assert np.abs(dense - packed).mean() < 1e-3


def test_a_sparse_matrix_is_never_dense_as_a_whole(rng):
    x, y = (sparse.random(20_000, 4200, 0.001, "csr", random_state=rng) for _ in "xy")
    tracemalloc.start()
    try:
        otmap.fit(x, y, "gaussian", components=3, bounds=None, **QUICK)
        assert tracemalloc.get_traced_memory()[1] < 8 * np.prod(x.shape) / 10
    finally:
        tracemalloc.stop()


def test_bad_choices_name_their_cause(plane):
    x, y, _ = plane
    with pytest.raises(SpecError, match="components must be"):
        otmap.fit(x, y, components=0)
    with pytest.raises(SpecError, match="at most 4,096"):
        otmap.fit(*np.ones((2, 5, 5000)), components=None)
    with pytest.raises(IncompatibleError, match="default cost"):
        otmap.fit(x, y, components=2, cost="pnorm[p=1.5]")
    with pytest.raises(DataError, match="NaN in row 2, column 3"):
        otmap.fit(sparse.csr_array(([np.nan], ([1], [2])), (5, 40)), y)


def test_the_commands_take_components(command, plane):
    x, y, truth = plane
    np.save("x.npy", x), np.save("y.npy", y)
    options = "--components", 2, "--objective", "gaussian"
    assert (
        command("fit", "x.npy", "y.npy", "-o", "m.otmap", *options, "--picture", "p.png").code == 0
    )
    assert "2 principal components" in command("info", "m.otmap").out
    command("apply", "m.otmap", "x.npy", "-o", "out.npy")
    assert np.linalg.norm(np.load("out.npy") - truth(x), axis=1).mean() < 0.5
    assert command("evaluate", "m.otmap", "x.npy", "y.npy").code == 0


def test_correct_in_components_keeps_genes_sparse_and_takes_a_later_batch(rng, tmp_path):
    draw = log_counts(rng, genes=120)
    a, b, c = map(draw, (0, 1, 1))

    def cells(**batches):
        names = np.repeat(list(batches), len(a))
        obs = pd.DataFrame({"batch": names}, index=[*map(str, range(len(names)))])
        return anndata.AnnData(sparse.csr_matrix(np.vstack(list(batches.values()))), obs)

    files = {"save_map": tmp_path / "map.otmap", "report": tmp_path / "report.html"}
    with warnings.catch_warnings(action="ignore"):
        first = otmap.correct(cells(a=a, b=b), reference="a", components=6, workers=1, **files)
        later = otmap.correct(cells(b=b, c=c), known=files["save_map"], workers=1)
    same, moved = np.split(first.layers["otmap"], 2)
    again, added = np.split(later.layers["otmap"], 2)
    assert np.array_equal(same, a)
    np.testing.assert_allclose(again, moved, atol=1e-5)
    for corrected in (moved, added):
        gap, before = (np.linalg.norm(each.mean(0) - a.mean(0)) for each in (corrected, b))
        assert gap < before / 2.5
        assert corrected.min() >= 0
        assert (corrected == 0).mean() == pytest.approx((a == 0).mean(), abs=0.1)
