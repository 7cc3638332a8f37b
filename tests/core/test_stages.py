"""A fit runs one way: neither its diagnosis nor its record reaches back into the map."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import otmap
from otmap.fitting import fit as stages

PROBES = np.array([[0.0, 0.0], [5.0, 1.0], [11.0, 11.0]])


def two_clusters(rng, rows, stretch=1.0):
    return (np.array([[0, 0], [8, 0]])[np.arange(rows) % 2] + rng.normal(size=(rows, 2))) * stretch


class Complains(otmap.Metric):
    def measure(self, evidence):
        return otmap.Measurement(1.0, otmap.Flag("never", "It is never right.", "Give up."))


@pytest.mark.filterwarnings("ignore:About")
@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize(
    ("objective", "rows"),
    [("semidual", 600), ("dpot", 600), ("dpot", 10_000), ("auto[networks=1]", 2600)],
)
def test_asking_for_a_diagnosis_never_changes_the_map(objective, rows, validate, rng):
    x, y = two_clusters(rng, rows), two_clusters(rng, rows, 1.3)
    options = {"steps": 8, "batch_size": 64, "validate": validate}
    without = otmap.fit(x, y, objective, diagnose=False, **options)
    asked = otmap.fit(x, y, objective, metrics=Complains(), **options)
    assert without.diagnosis is None and "never" in asked.diagnosis.flags
    np.testing.assert_array_equal(without(PROBES), asked(PROBES))


def test_the_five_stages_run_once_each_and_in_order(clouds, monkeypatch):
    names, called = ["prepare", "balance", "select", "finish", "diagnose"], []
    for name in names:

        def spy(*arguments, name=name, stage=getattr(stages, name)):  # noqa: B008
            called.append(name)
            return stage(*arguments)

        monkeypatch.setattr(stages, name, spy)
    otmap.fit(*clouds, "auto[networks=1]", steps=2, unbalanced=True)
    assert called == names


def test_a_maps_record_steers_nothing(rng, tmp_path):
    x, y = two_clusters(rng, 900), two_clusters(rng, 900, 1.3)[np.arange(900) % 6 != 1]
    transport = otmap.fit(x, y, "gaussian", unbalanced=True, resolution=2)
    before = transport.diagnosis, otmap.evaluate(transport, x, y)
    transport.info.clear()
    transport.save(tmp_path / "map")
    for each in (transport, otmap.load(tmp_path / "map"), pickle.loads(pickle.dumps(transport))):
        assert each.unbalanced and each.diagnosis == before[0]
        assert otmap.evaluate(each, x, y).shared_mass == before[1].shared_mass < 0.95


def test_a_corrections_record_steers_nothing(rng):
    days = np.repeat([0, 1, 2], 400)
    frame = pd.DataFrame(rng.normal(size=(1200, 2)) + days[:, None], columns=["a", "b"])
    frame["day"], options = days, {"objective": "gaussian", "workers": 1, "return_map": True}
    corrected, maps = otmap.correct(frame[:800], "day", 0, **options)
    extended = otmap.correct(frame, "day", known=maps, workers=1)
    maps.info.clear()
    pd.testing.assert_frame_equal(maps(frame[:800]), corrected)
    pd.testing.assert_frame_equal(otmap.correct(frame, "day", known=maps, workers=1), extended)


@pytest.mark.skipif(os.cpu_count() < 2, reason="needs two cores")
def test_a_fit_takes_as_many_threads_as_torch_may(clouds, monkeypatch):
    seen, before = [], torch.get_num_threads()
    monkeypatch.setattr(
        "otmap.fitting.trials.side_by_side",
        lambda jobs, threads: seen.append(threads) or [job() for job in jobs],
    )
    torch.set_num_threads(2)
    try:
        otmap.fit(*clouds, steps=2)
        otmap.run("auto", samples=300, eval_points=64, steps=4)
    finally:
        torch.set_num_threads(before)
    assert seen == [2, 2]
