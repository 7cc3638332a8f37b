import json
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import otmap
from otmap.transport.export import export_onnx

STORED = Path(__file__).parent / "maps_v1"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize(
    ("name", "inverse"),
    [(name, False) for name in EXPECTED if name not in ("resnet", "modified-mlp")]
    + [("mlp-gradient", True)],
)
def test_onnxruntime_agrees_with_the_map(name, inverse, tmp_path, rng):
    transport = otmap.load(STORED / f"{name}.otmap")
    export_onnx(transport, tmp_path / "map.onnx", inverse=inverse)
    session = onnxruntime.InferenceSession(tmp_path / "map.onnx")
    for rows in (1, 57):
        inputs, condition = {"points": rng.uniform(1, 4, (rows, 2)).astype(np.float32)}, None
        if transport.condition_names:
            dose, drug = rng.random(rows), rng.integers(2, size=rows)
            inputs["condition"] = np.column_stack([dose, drug]).astype(np.float32)
            condition = {"dose": dose, "drug": np.array(["a", "b"])[drug]}
        expected = transport.transport(
            inputs["points"], condition, inverse=inverse, warn_outside=False
        )
        np.testing.assert_allclose(session.run(None, inputs)[0], expected, rtol=1e-4, atol=1e-5)


@pytest.mark.filterwarnings("ignore::otmap.OtmapWarning")
@pytest.mark.parametrize("arc", [120, 360])
def test_an_exported_periodic_condition_repeats_as_the_map_does(arc, tmp_path, rng):
    (a, b), (x, y) = rng.uniform(300, 300 + arc, (2, 2000)), rng.normal(size=(2, 2000, 1))
    given = {"source_condition": a, "target_condition": b, "period": 360, "diagnose": False}
    transport = otmap.fit(x, y + 3 * np.sin(np.radians(b))[:, None], "gaussian", **given)
    export_onnx(transport, tmp_path / "map.onnx")
    angles = np.arange(-715.0, 720, 10)[:, None]
    inputs = {"points": np.ones_like(angles, "float32"), "condition": angles.astype("float32")}
    (found,) = onnxruntime.InferenceSession(tmp_path / "map.onnx").run(None, inputs)
    np.testing.assert_allclose(found, transport(np.ones_like(angles), angles), atol=1e-4)
