"""Budgets, networks, options and held-out points are what the tables say that they are."""

import numpy as np
import pandas as pd
import pytest

import otmap
from otmap.errors import IncompatibleError, PluginError, SpecError
from otmap.registry import catalog, create
from otmap.testing import checks
from otmap.training.trainer import Trainer

OBJECTIVES = [component.name for component in catalog().components("objective")]
SMALL = {"batch_size": 32, "eval_points": 64}


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(("samples", "budget"), [(300, 1), (300, 13), (3000, 30)])
def test_a_run_reports_the_steps_that_it_took(objective, samples, budget, monkeypatch):
    seen, taken, advance = [], [], Trainer.advance
    monkeypatch.setattr(Trainer, "advance", lambda *own: taken.append(1) or advance(*own))
    options = {"samples": samples, "steps": budget, "callback": seen.append}
    result = otmap.run(objective, "ridges[dim=2]", **options, **SMALL)
    assert len(taken) == len(seen) == result.metrics["steps"] <= budget


@pytest.mark.slow
def test_a_suite_reports_the_work_and_the_map_of_the_same_run(compare, tmp_path):
    terms = {"problem": "ridges[dim=2]", "samples": 400, "steps": 21, **SMALL}
    study = compare(objective=OBJECTIVES, out=tmp_path, pictures=False, **terms)
    stored, x = otmap.load_comparison(tmp_path), np.random.default_rng(0).normal(size=(9, 2)) / 2
    for row in study.frame.itertuples():
        seen = []
        alone = otmap.run(row.objective, callback=seen.append, **terms)
        assert row.steps == len(seen) <= 21
        # The suite recorded a curve, and this run did not.
        assert row.l2_uvp == alone.metrics["l2_uvp"]
        assert np.array_equal(stored.load(row.cell)(x), alone.transport(x))
        curve = study.curves[study.curves.cell == row.cell]
        assert (curve.step.iloc[-1], curve.l2_uvp.iloc[-1]) == (row.steps, row.l2_uvp)
        assert curve.seconds.is_monotonic_increasing and len(curve) > min(row.steps, 3)


def test_a_callback_stops_a_run_and_a_wrong_keyword_is_named():
    result = otmap.run("dpot", samples=300, steps=50, callback=lambda r: r.step == 7, **SMALL)
    assert (result.metrics["steps"], result.metrics["stopped"]) == (7, True)
    with pytest.raises(SpecError, match=r"'calback'.*'callback'"):
        otmap.run(calback=print)


def test_the_networks_that_were_trained_show_and_can_be_made_one(compare, tiny):
    methods = ["dpot", "semidual", "maximin", "w2l"]
    study = compare(objective=methods, same_arch=[False, True], **tiny)
    own, same = (
        study.ranking[study.ranking.options == f"same_arch={v}"] for v in ("false", "true")
    )
    assert own.arch.nunique() >= 3
    assert list(same.arch) == ["mlp[form=gradient]"] * 3
    assert "convex" in study.frame.reason[study.frame.status == "skipped"].item()


def test_options_are_axes_and_come_back_as_columns(tiny):
    axes = {"learning_rate": [1e-3, 1e-2], "precondition": [True, False], "fresh": [True, False]}
    terms = tiny | axes | {"samples": [100, 200]}
    frame = otmap.compare(objective=["dpot", "gaussian"], dry_run=True, **terms).frame
    assert frame.objective.value_counts().to_dict() == {"dpot": 16, "gaussian": 4}
    assert not frame[frame.objective == "dpot"].duplicated([*axes, "samples"]).any()


@pytest.fixture
def tables(tmp_path, rng):
    for name, shift in (("a", 0), ("b", 2)):
        frame = pd.DataFrame(rng.normal(shift, size=(300 + 50 * shift, 2)), columns=["u", "v"])
        frame.assign(cell=[f"c{k}" for k in frame.index]).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    return f"files[source={tmp_path / 'a.csv'},target={tmp_path / 'b.csv'}]"


@pytest.mark.parametrize("side", ["sample_source", "sample_target"])
def test_training_tuning_and_measuring_share_no_row(tables, rng, side):
    def rows(problem):
        return set(map(tuple, getattr(problem, side)(10_000, rng)))

    problem = create("problem", tables)
    trained, measured, tuning = rows(problem), rows(problem.for_evaluation()), problem.for_tuning()
    assert not trained & measured and len(trained) == 4 * len(measured)
    assert not rows(tuning) & rows(tuning.for_evaluation())
    assert rows(tuning) | rows(tuning.for_evaluation()) == trained


def test_users_files_are_ranked_with_a_metric_and_a_change_is_seen(compare, tables, tmp_path):
    terms = {"objective": "gaussian", "problem": tables, "metrics": "spread", "pictures": False}
    study = compare(out=tmp_path / "out", **terms)
    (row,) = study.frame.itertuples()
    assert row.energy_distance < row.identity_energy_distance / 10 and 0.6 < row.spread < 1.6
    assert "| spread |" in (tmp_path / "out" / "ranking.md").read_text("utf-8")
    assert float(study.table.loc["noise floor"].item()) == pytest.approx(row.noise_floor, rel=0.01)
    assert otmap.compare(out=tmp_path / "out", dry_run=True, **terms).reused == 1
    pd.read_csv(tmp_path / "b.csv")[1:].to_csv(tmp_path / "b.csv", index=False)
    assert otmap.compare(out=tmp_path / "out", dry_run=True, **terms).reused == 0
    with pytest.raises(IncompatibleError, match="only 319 points"):
        otmap.run("gaussian", tables, samples=1000)


class Rows(otmap.Problem):
    dim, samples = 2, 3000

    def __init__(self, replace=True):
        self.replace = replace

    def sample_source(self, n, rng, condition=None):
        return rng.choice(np.random.default_rng(0).normal(size=(3000, 2)), n, self.replace)

    sample_target = sample_source


def test_a_problem_that_is_measured_on_its_training_rows_says_so():
    with pytest.warns(otmap.OtmapWarning, match=r"are training points.*SampleProblem"):
        otmap.run("gaussian", Rows())
    with pytest.raises(PluginError, match=r"could not draw.*SampleProblem"):
        otmap.run("gaussian", Rows(replace=False))


def test_checks_of_a_true_map_are_skipped_without_one():
    skipped = [one.function.__name__ for one in checks("problem", "four-corners") if one.run()]
    assert skipped == ["true_map_reaches_the_target", "true_map_is_optimal"]


def test_a_map_of_users_files_takes_their_names_and_units(tmp_path, rng):
    def table(shift):
        u, v = rng.normal(size=(2, 900))
        return pd.DataFrame({"u": np.exp(u + 8 + shift), "v": v})

    table(0).to_csv(tmp_path / "a.csv", index=False)
    table(1).to_csv(tmp_path / "b.csv", index=False)
    files = f"files[source={tmp_path / 'a.csv'},target={tmp_path / 'b.csv'}"
    with pytest.warns(otmap.OtmapWarning, match="'u' has nearly all of the variance"):
        create("problem", files + "]")
    result = otmap.run("gaussian", files + ",transform=arcsinh,scale=standard]")
    new = table(0)[["v", "u"]]
    assert (result.transport(new).u / new.u).median() == pytest.approx(np.e, rel=0.2)
    # In standard units, in which the shift is about 1.
    assert 0.2 < result.metrics["baselines"]["identity"]["energy_distance"] < 0.9
