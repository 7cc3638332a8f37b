"""Tables of other libraries match by name, and come back in their own type."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import otmap

KINDS = {
    "polars": (pl.from_pandas, lambda table: table.to_pandas()),
    "lazy": (lambda frame: pl.from_pandas(frame).lazy(), lambda table: table.collect().to_pandas()),
    "arrow": (pa.Table.from_pandas, lambda table: table.to_pandas()),
    "batch": (pa.RecordBatch.from_pandas, lambda table: table.to_pandas()),
    "dataset": (xr.Dataset.from_dataframe, lambda table: table.to_pandas()),
    "array": (lambda frame: xr.DataArray(frame).T, lambda table: table.T.to_pandas()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_by_name_and_in_kind(kind, clouds):
    convert, back = KINDS[kind]
    x, y = (pd.DataFrame(side, columns=["a", "b"]) for side in clouds)
    expected = otmap.fit(x, y, "gaussian")(x)
    transport = otmap.fit(convert(x), convert(y[["b", "a"]]), "gaussian")
    moved = transport(given := convert(x[["b", "a"]].assign(extra=1.5)))
    assert type(moved) is type(given)
    np.testing.assert_allclose(back(moved), expected[["b", "a"]].assign(extra=1.5))
    plan = otmap.couple(convert(x[:50]), convert(y[["b", "a"]][:40]))
    assert plan.cost == pytest.approx(otmap.couple(x[:50], y[:40]).cost)


def test_correct_keeps_the_other_columns_types(rng):
    table = pl.DataFrame(
        {"x": rng.normal(size=200) + np.arange(200) % 2, "batch": ["a", "b"] * 100}
    )
    table = table.with_columns(pl.col("batch").cast(pl.Categorical), tags=pl.lit([1, 2]))
    with pytest.warns(otmap.OtmapWarning, match="few cells"):
        corrected = otmap.correct(table, reference="a")
    assert corrected.schema == table.schema
    assert corrected["x"][1::2].mean() == pytest.approx(table["x"][::2].mean(), abs=0.05)


@pytest.mark.parametrize("as_dataset", [False, True])
def test_a_masked_field_is_one_column_and_keeps_its_mask(as_dataset, rng):
    values = np.where(rng.random((5, 6)) < 0.3, np.nan, rng.normal(size=(20, 5, 6)))
    x = xr.DataArray(values, dims=("time", "lat", "lon"), name="sst")
    x = x.to_dataset() if as_dataset else x
    transport = otmap.fit(x, 2 * x + 1, "gaussian")
    assert transport.dim == 1
    xr.testing.assert_allclose(transport(x), 2 * x + 1, atol=1e-4)
    xr.testing.assert_allclose(transport(x.isel(time=0)), 2 * x.isel(time=0) + 1, atol=1e-4)
