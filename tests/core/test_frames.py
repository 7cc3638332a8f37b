import warnings

import numpy as np
import pandas as pd
import pytest

import otmap
from otmap.io import read_pair


def cells(rng, n=300):
    return pd.DataFrame(
        {
            "cell_id": rng.permutation(n),
            "Time": np.sort(rng.random(n)),
            "CD4": rng.normal(size=n),
            "CD8": rng.poisson(20, n),
            "cell_type": rng.integers(1, 9, n),
            "treated": rng.integers(2, size=n),
            "donor": rng.choice(["ann", "bo"], n),
            "kept": rng.random(n) < 0.5,
        }
    )


def test_frames_and_files_choose_the_same_columns(rng, tmp_path):
    x, y = cells(rng), cells(rng).rename(columns={"CD4": "cd4"}).iloc[:, ::-1]
    x.to_csv(tmp_path / "x.csv", index=False)
    y.to_csv(tmp_path / "y.csv", index=False)
    with pytest.warns(otmap.OtmapWarning, match=r"Left alone: .*cell_type \(label\)"):
        transport = otmap.fit(x, y, "gaussian")
    assert transport.columns == read_pair(tmp_path / "x.csv", tmp_path / "y.csv").columns
    assert transport.columns == ["CD4", "CD8"]
    others = ["cell_id", "Time", "cell_type", "treated", "donor", "kept"]
    assert list(transport.info["left_alone"]) == others
    pd.testing.assert_frame_equal(transport(y)[others], y[others])


@pytest.mark.parametrize(
    "choice", [{"columns": ["CD*"]}, {"ignore": ["cell_*", "Time", "treated"]}, {"columns": "3-4"}]
)
def test_a_choice_of_columns_is_spelt_as_for_files_and_needs_no_warning(choice, rng):
    with warnings.catch_warnings(action="error"):
        assert otmap.fit(cells(rng), cells(rng), "gaussian", **choice).columns == ["CD4", "CD8"]


def test_a_map_without_names_finds_a_frames_measurements(clouds, rng):
    transport, frame = otmap.fit(*clouds, "gaussian"), cells(rng).assign(CD8=0.5)
    expected = transport(frame[["CD4", "CD8"]].to_numpy())
    np.testing.assert_array_equal(transport(frame)[["CD4", "CD8"]], expected)
