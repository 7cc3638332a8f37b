import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otmap
from otmap.errors import FileError, LimitError, PluginError
from otmap.registry import catalog
from otmap.transport.storage import read_tensors, write_tensors

VERSION_1 = Path(__file__).parent / "maps_v1"
EXPECTED = json.loads((VERSION_1 / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_map_of_format_version_1_gives_its_recorded_output(name):
    transport, case = otmap.load(VERSION_1 / f"{name}.otmap"), EXPECTED[name]
    points, condition = np.array(case["points"]), case["condition"]
    np.testing.assert_allclose(transport(points, condition), case["mapped"], rtol=1e-4)
    np.testing.assert_allclose(transport.inverse(points, condition), case["inverse"], rtol=1e-4)


def test_a_map_of_format_version_2_gives_its_recorded_output():
    folder = VERSION_1.with_name("maps_v2")
    transport, case = (
        otmap.load(folder / "quantile.otmap"),
        json.loads((folder / "expected.json").read_text()),
    )
    for name in ("forward", "inverse", "shared_mass"):
        np.testing.assert_allclose(getattr(transport, name)(case["points"]), case[name], 1e-4, 1e-9)


@pytest.mark.filterwarnings("ignore:About")
def test_a_stored_affine_map_gives_its_closed_form():
    transport = otmap.load(VERSION_1.with_name("maps_v2") / "affine.otmap")
    assert transport([[1.0, -1.0]]).tolist() == [[7.0, -3.0]]


@pytest.mark.filterwarnings("ignore:About")
@pytest.mark.parametrize("name", ["local-affine", "nearest"])
def test_a_stored_correction_gives_its_recorded_output(name):
    folder = VERSION_1.with_name("maps_v2")
    case = json.loads((folder / "corrections.json").read_text())
    transport = otmap.load(folder / f"{name}.otmap")
    np.testing.assert_allclose(transport(case["points"]), case[name], atol=1e-4)


@pytest.mark.parametrize("name", ["flow", "gaussian-mixture"])
def test_a_stored_flow_or_bridge_gives_its_recorded_output(name):
    folder = VERSION_1.with_name("maps_v2")
    case = json.loads((folder / "paths.json").read_text())
    transport = otmap.load(folder / f"{name}.otmap")
    found = [transport.transport(case["points"], t=t, warn_outside=False) for t in (0.5, 1)]
    np.testing.assert_allclose(found, case[name], atol=1e-4)


def test_every_built_in_map_has_a_stored_example():
    paths = VERSION_1.parent.glob("maps_v*/*.otmap")
    stored = {read_tensors(path, "map")[1]["network"]["name"] for path in paths}
    assert stored >= {c.name for c in catalog().components("map") if c.target.startswith("otmap")}


@pytest.mark.parametrize("arch", ["mlp[fourier=4]", "resnet[form=gradient]", "icnn"])
def test_a_reloaded_map_gives_identical_output(arch, clouds, tmp_path):
    transport = otmap.fit(*clouds, "dpot", arch=arch, steps=5)
    transport.save(tmp_path / "map.otmap")
    loaded = otmap.load(tmp_path / "map.otmap")
    assert np.array_equal(loaded(clouds[0]), transport(clouds[0]))
    assert loaded.diagnosis == transport.diagnosis


@settings(max_examples=150)
@given(
    st.floats(0, 1, exclude_max=True),
    st.sampled_from(["cut", "flip", "insert"]),
    st.integers(1, 255),
)
def test_a_damaged_file_is_refused_or_reads_right(tmp_path_factory, place, damage, byte):
    data = bytearray((VERSION_1 / "mlp.otmap").read_bytes())
    index = int(place * len(data))
    if damage == "cut":
        del data[index:]
    else:
        data[index : index + (damage == "flip")] = [data[index] ^ byte]
    path = tmp_path_factory.getbasetemp() / "damaged.otmap"
    path.write_bytes(data)
    try:
        transport = otmap.load(path)
    except FileError as error:
        assert str(path) in str(error)
    else:
        case = EXPECTED["mlp"]
        np.testing.assert_allclose(transport(case["points"]), case["mapped"], rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"format_version": 3}, FileError, "Upgrade otmap"),
        ({"dim": 10**9}, LimitError, "Dimensions"),
        (
            {"network": {"name": "mlp", "options": {"width": 8192, "depth": 64}}},
            LimitError,
            "Weights",
        ),
        ({"network": {"name": "mlp", "options": {"depth": 10**9}}}, FileError, "depth"),
        ({"network": {"name": "os:system", "options": {}}}, PluginError, "not installed"),
        ({"preconditioner_terms": 10**9}, FileError, "do not fit"),
        ({"conditions": 3}, FileError, "not a valid"),
    ],
)
def test_a_header_cannot_ask_for_too_much(change, error, message, tmp_path):
    tensors, header = read_tensors(VERSION_1 / "mlp.otmap", "map")
    write_tensors(tmp_path / "map.otmap", tensors, header | change)
    with pytest.raises(error, match=message):
        otmap.load(tmp_path / "map.otmap")
