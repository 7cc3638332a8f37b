"""Choosing columns and rows for a fit."""

import json

import numpy as np
import pandas as pd
import pytest

from otmap.errors import DataError, LimitError, OtmapError
from otmap.io import Fitted, Selection, read_pair
from otmap.io.reading.reservoir import Reservoir

N = 60
RNG = np.random.default_rng(0)
POINTS = pd.DataFrame(RNG.normal(size=(N, 2)), columns=["x", "y"])
COUNTS = RNG.poisson(20, N)
FEW = RNG.integers(0, 4, N)


def csv(frame, **how):
    return frame.to_csv(index=False, **how)


@pytest.mark.parametrize(
    ("name", "values", "transported"),
    [
        ("cell_id", COUNTS, False),
        ("SampleID", COUNTS, False),
        ("n", np.arange(N), False),
        ("tag", RNG.permutation(N) + 500, False),
        ("tube", [f"{v:03d}" for v in COUNTS], False),
        ("tag", RNG.integers(10**17, 10**18, N), False),
        ("cluster", FEW, False),
        ("Batch", FEW.astype(float), False),
        ("chr", [*FEW[1:], "X"], False),
        ("treated", FEW % 2, False),
        ("flag", FEW > 1, False),
        ("dose", [f"{v}.5 uM" for v in FEW], False),
        ("Time", np.sort(RNG.random(N)), False),
        ("Time", RNG.random(N), True),
        ("reads", COUNTS, True),
        ("cluster_size", COUNTS, True),
        ("cells per well", COUNTS, True),
        ("ID2", COUNTS, True),
        ("Id", RNG.random(N), True),
        ("reads", ["07", *COUNTS[1:]], True),
    ],
)
def test_measurements_are_told_from_labels(name, values, transported, save, read):
    pair = read(save(csv(POINTS.assign(**{name: values}))))
    assert pair.columns == ["x", "y", name][: 2 + transported]
    assert (f"Left alone: {name} (" in " ".join(pair.notes)) != transported


def test_flags_override_the_choice(save, read):
    path = save(csv(POINTS.assign(cluster=FEW, CD4=COUNTS, CD8=COUNTS)))
    assert read(path, columns=["cluster,x"]).columns == ["cluster", "x"]
    assert read(path, columns=["CD*", "1-2"], ignore=["y"]).columns == ["CD4", "CD8", "x"]
    with pytest.raises(DataError, match="Did you mean 'cluster'"):
        read(path, ignore=["clustr"])


def test_columns_match_by_name_in_any_order_and_case(save):
    target = POINTS[["y", "x"]].rename(columns=str.upper).assign(note="a")
    pair = read_pair(save(csv(POINTS)), save(csv(target), "b.csv"))
    np.testing.assert_array_equal(pair.x, POINTS)
    np.testing.assert_array_equal(pair.y, POINTS)


def test_one_header_matches_by_position_and_says_so(save):
    pair = read_pair(save(csv(POINTS, header=False)), save(POINTS.to_csv(), "b.csv"))
    assert pair.columns == ["x", "y"] and "by position" in pair.notes[0]
    np.testing.assert_array_equal(pair.y, POINTS)


def test_a_fitted_map_finds_its_columns_again(save, read):
    path = save(csv(POINTS.assign(z=COUNTS + 0.5), header=False))
    reading = json.loads(json.dumps(read(path, ignore=["2"]).reading))
    pair = read_pair(path, path, fitted=Fitted(None, 2, reading))
    np.testing.assert_array_equal(pair.y, np.c_[POINTS.x, COUNTS + 0.5])


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("", "b.csv is empty"),
        ("x,y\n", "b.csv is empty"),
        ("x,y\n1.5,2\n", "b.csv has only 1 row"),
        ("x,z\n1.5,2\n3,4.5\n", "only .*table.csv has y; only .*b.csv has z"),
        ("1.5,2,7\n3,4.5,1\n", "table.csv has 2 columns .*b.csv has 3"),
        ("x,y,y\n1.5,2,7\n3,4.5,1\n", "2 columns named 'y'"),
        ("x,y\n1.5,2\n\n3,NaN\n", "b.csv, line 4, column 'y'.*missing.*--drop-missing"),
        ("x,y\n1.5,2\n-inf,1\n", "line 3, column 'x'.*infinite"),
        ("x,y\n1.5,2\n1e999,1\n", "line 3, column 'x'.*infinite"),
        ("x,y\n1.5,a\n2,b\n", "line 2, column 'y': 'a' is not a number"),
        ("x,y\n1.5,2\n3\n4,5\n", "line 3: expected 2 cells but found 1"),
        ("1.5\n1.5,2\n3,1\n4,5\n", "line 1: expected 2 cells"),
    ],
)
def test_unusable_samples_name_the_place(target, message, save):
    with pytest.raises(OtmapError, match=message):
        read_pair(save(csv(POINTS)), save(target, "b.csv"))


@pytest.mark.parametrize("cell", ["1.2.3", "12%", "1,5", "<LOD", "0x10", "1_0"])
@pytest.mark.parametrize("row", [0, N - 1])
def test_one_bad_cell_is_an_error_not_a_label(cell, row, save, read, small_chunks):
    frame = POINTS.astype(object)
    frame.loc[row, "y"] = cell
    with pytest.raises(DataError, match=f"line {row + 2}, column 'y'"):
        read(save(csv(frame, lineterminator="\r\n")), drop_missing=True)


@pytest.mark.parametrize("cells", [["<LOD"] * 50 + [*POINTS.x[:10]], [f"{v}%" for v in POINTS.x]])
def test_a_mostly_unreadable_measurement_is_an_error(cells, save, read):
    with pytest.raises(DataError, match="line 2, column 'z'"):
        read(save(csv(POINTS.assign(z=cells))))


def test_a_measurement_that_starts_with_thousands_of_words(save, read):
    late = "".join(f"2.5,{value}\n" for value in RNG.random(200))
    with pytest.raises(DataError, match="column 'y': the column holds numbers here"):
        read(save("x,y\n" + "1.5,n.d.\n" * 6000 + late))


def test_weights_follow_their_rows_past_dropped_ones(save, read):
    path = save("x,w\n1.5,1\nNA,2\n2.5,3\n4,\n")
    pair = read(path, weights="w", drop_missing=True)
    assert (pair.x.tolist(), pair.source_weights.tolist()) == ([[1.5], [2.5]], [1, 3])
    assert "left out 2 rows" in pair.notes[-1]
    with pytest.raises(DataError, match="line 3, column 'w': the weight is negative"):
        read(save("x,w\n1.5,1\n2,-2\n"), weights="w")


def test_groups_split_one_table(save, small_chunks):
    path = save(csv(POINTS.assign(arm=FEW.astype(float))))
    pair = read_pair(path, None, selection=Selection(group="arm", from_group="0", to_group="2"))
    np.testing.assert_array_equal(pair.x, POINTS[FEW == 0])
    np.testing.assert_array_equal(pair.y, POINTS[FEW == 2])
    with pytest.raises(DataError, match=r"no row with the value '9'.*2\.0"):
        read_pair(path, None, selection=Selection(group="arm", from_group="9"))


@pytest.mark.parametrize("condition", ["drug", "dose", "blank"])
def test_a_control_group_is_shared_by_every_treatment(condition, save):
    drugs = np.array(["none", "a", "b", "007"])[FEW]
    frame = POINTS.assign(drug=drugs, dose=FEW / 2, blank=np.where(FEW, FEW, np.nan))
    selection = Selection(["x,y"], condition=[condition], group="drug", from_group="none")
    pair = read_pair(save(csv(frame, sep=";", decimal=",")), None, selection=selection)
    assert pair.source_condition is None
    assert pair.target_condition[condition].tolist() == frame[condition][FEW > 0].tolist()


def test_conditions_on_both_sides_or_on_one(save):
    both = save(csv(POINTS.assign(k=FEW, site=[f"{v:02d}" for v in FEW])))
    selection = Selection(condition=["k", "site"])
    pair = read_pair(both, both, selection=selection)
    assert pair.source_condition.k.dtype == np.float64
    assert pair.source_condition.site[0] == f"0{FEW[0]}"
    plain = save(csv(POINTS), "plain.csv")
    assert read_pair(plain, both, selection=selection).source_condition is None
    assert read_pair(both, plain, selection=selection).target_condition is None
    with pytest.raises(DataError, match=r"has no column 'k'"):
        read_pair(plain, plain, selection=selection)


def test_subsampling_is_seeded_and_announced(save, small_chunks):
    path = save(csv(POINTS.assign(w=POINTS.x**2)))
    selection = Selection(weights="w", max_rows=10)
    first, again, other = (read_pair(path, path, None, selection, seed) for seed in (1, 1, 2))
    assert first.x.shape == (10, 2) and "10 of its 60 rows" in first.notes[-1]
    assert np.array_equal(first.x, again.x) and not np.array_equal(first.x, other.x)
    np.testing.assert_array_equal(first.source_weights, first.x[:, 0] ** 2)


def test_the_reservoir_is_uniform():
    reservoir = Reservoir(2000, np.random.default_rng(0))
    for part in np.split(np.arange(100_000), 100):
        reservoir.add(part)
    [kept] = reservoir.take()
    assert len(kept) == 2000 and np.all(np.diff(kept) > 0)
    assert np.abs(np.bincount(kept // 10_000) - 200).max() < 4 * np.sqrt(200)


def test_too_many_columns_are_refused(tmp_path, read):
    np.save(tmp_path / "wide.npy", np.zeros((2, 70_000), np.int8))
    with pytest.raises(LimitError, match="70,000"):
        read(tmp_path / "wide.npy")


def test_groups_that_spell_one_number_are_named(tmp_path):
    (path := tmp_path / "cells.csv").write_text(csv(POINTS.assign(arm=["1.1", "1.10", "2"] * 20)))
    pair = read_pair(path, None, selection=Selection(group="arm", from_group="1.1", to_group="2"))
    assert sum("'1.1', '1.10'" in note for note in pair.notes) == 1
