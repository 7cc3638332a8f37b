from dataclasses import replace

import numpy as np
import pytest

import otmap
from otmap_plugins.correctors.pairwise.fitter import Fitter

CENTRES = np.array([[0.0, 0, 0], [12, 0, 3], [12, 12, -3]])
QUICK = {"objective": "gaussian", "workers": 1, "return_map": True}
SHARES = [[5, 3, 2], [2, 5, 3], [3, 2, 5], [4, 4, 2]]


@pytest.fixture
def laboratories(rng):
    """The second stains each type brighter or dimmer in one marker, which no drift would."""
    parts = []
    for number, shares in enumerate(SHARES):
        kinds = np.repeat(np.arange(3), 150 * np.array(shares))
        noise = rng.normal(size=(len(kinds), 3))
        if number > 1:
            noise[:, 2] = 0.8 * noise[:, 2] + np.array([1.0, -1.0, 1.0])[kinds]
        parts.append((CENTRES[kinds] + noise + rng.normal(0, 0.5, 3), kinds))
    points, kinds = map(np.concatenate, zip(*parts, strict=True))
    return points, np.repeat(list("ABCD"), 1500), kinds


def centres(moved, names, kinds):
    return np.array(
        [[moved[(names == n) & (kinds == k)].mean(0) for k in range(3)] for n in "ABCD"]
    )


@pytest.mark.parametrize("reference", ["A", None])
def test_another_laboratory_is_matched_as_one(laboratories, reference):
    points, names, kinds = laboratories
    moved, maps = otmap.correct(points, names, reference, **QUICK)
    groups = [maps[name].info.get("group") for name in "BCD"]
    assert groups in ([None, ["C", "D"], ["C", "D"]], [["A", "B"], None, None])
    assert np.ptp(centres(points, names, kinds), axis=0).max() > 1.5
    assert np.ptp(centres(moved, names, kinds), axis=0).max() < 0.3


def test_a_group_whose_own_map_fails_is_not_hidden_behind_its_members(laboratories, monkeypatch):
    def rejected(*given, fit_cells=Fitter.fit_cells):
        bridges.extend((maps := fit_cells(*given)).values())
        for bridge in bridges[1:]:
            bridge.diagnosis = replace(bridge.diagnosis, flags=["mismatch"])
        return maps

    bridges = []
    monkeypatch.setattr(Fitter, "fit_cells", rejected)
    maps = otmap.correct(*laboratories[:2], "A", **QUICK)[1]
    assert len(bridges) == 4
    assert not any("group" in maps[name].info for name in "BCD")
