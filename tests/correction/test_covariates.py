"""Real effects that a correction is told to keep."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import otmap

pytestmark = pytest.mark.filterwarnings("ignore:The batch")
ABC = list("abc")


@pytest.fixture
def trial(rng):
    """A real effect of 0.5 in 70% of one batch and 30% of the other, and a batch effect of 0.3."""
    batch = np.arange(4000) % 2
    treated = rng.random(4000) < np.where(batch, 0.3, 0.7)
    values = rng.normal(0, 0.5, (4000, 3)) + (0.5 * treated + 0.3 * batch)[:, None]
    group = np.where(treated, "treated", "control")
    return pd.DataFrame(values, columns=ABC).assign(batch=batch, group=group)


def assert_effect_kept(frame):
    means = frame.groupby(["group", "batch"])[ABC].mean().mean(axis=1).unstack()
    assert (means[0] - means[1]).abs().max() < 0.05
    assert (means.loc["treated"] - means.loc["control"]).mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("options", [{}, {"objective": "gaussian"}, {"corrector": "combat"}])
def test_a_covariate_keeps_a_real_effect(options, trial):
    found, maps = otmap.correct(trial, covariates="group", return_map=True, **options)
    assert_effect_kept(found)
    assert maps.passed


def test_a_later_batch_keeps_the_covariates(trial, tmp_path):
    first = trial[trial.batch == 0].assign(batch=lambda frame: frame.index % 4 + 10)
    otmap.correct(first, reference=10, covariates=["group"], save_map=tmp_path / "m")
    late = otmap.correct(trial[trial.batch == 1], known=tmp_path / "m")
    assert_effect_kept(pd.concat([trial[trial.batch == 0], late]))


def test_covariates_come_from_a_sample_sheet(trial, command):
    lines = ["File,Batch,Group"]
    for (batch, group), part in trial.groupby(["batch", "group"]):
        part[ABC].to_csv(f"{batch}{group}.csv", index=False)
        lines.append(f"{batch}{group}.csv,{batch},{group}")
    Path("sheet.csv").write_text("\n".join(lines))
    done = command("correct", "--samples", "sheet.csv", "--covariates", "group", "-o", "out")
    assert done.code == 0 and "Verdict: Good." in done.out
    files = Path("out").iterdir()
    assert_effect_kept(
        pd.concat(pd.read_csv(f).assign(batch=int(f.name[0]), group=f.stem[1:]) for f in files)
    )


@pytest.fixture
def sites(rng):
    """Features fall by 0.01 a year, and the older site reads 0.1 higher."""
    site = np.arange(3000) % 2
    age = rng.uniform(20, 60, 3000) + 20 * site
    values = rng.normal(0, 0.15, (3000, 3)) + (0.1 * site - 0.01 * age)[:, None]
    return pd.DataFrame(values, columns=ABC).assign(site=site, age=age)


def test_an_age_is_told_from_a_site(sites):
    moves = (otmap.correct(sites, "site", 0, covariates="age") - sites)[sites.site == 1]
    assert moves[ABC].to_numpy().mean() == pytest.approx(-0.1, abs=0.02)
    assert moves[ABC].to_numpy().std() < 0.03


@pytest.mark.parametrize("whole_years", [False, True])
def test_a_conditional_fit_compares_like_ages(whole_years, sites):
    sites = sites.round({"age": 0}) if whole_years else sites
    old, young = (sites[sites.site == site].drop(columns="site") for site in (1, 0))
    shared = old[old.age < 60]
    moves = otmap.fit(old, young, "gaussian", condition="age")(shared) - shared
    assert moves[ABC].to_numpy().mean() == pytest.approx(-0.1, abs=0.02)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"group": lambda frame: frame.batch * 2}, {}, "confounded with 'group'"),
        ({"group": lambda frame: frame.group.where(frame.index != 4)}, {}, "missing in row 5"),
        ({"group": lambda frame: "id" + frame.index.astype(str)}, {}, "identifier"),
        ({"group": lambda frame: np.resize([*"12345", "6 y", "7"], len(frame))}, {}, "not '6 y'"),
        ({}, {"corrector": "harmony"}, "cannot keep covariates|harmonypy"),
    ],
)
def test_covariates_that_cannot_be_kept_name_their_cause(change, options, message, trial):
    with pytest.raises(otmap.OtmapError, match=message):
        otmap.correct(trial.assign(**change), covariates="group", **options)


def test_later_batches_find_their_covariates_by_name(sites, rng):
    sites = sites.assign(dose=rng.normal(size=len(sites)))
    first = sites[sites.site == 0].assign(site=lambda frame: frame.index % 4 + 10)
    maps = otmap.correct(first, "site", 10, covariates=["age", "dose"], return_map=True)[1]
    late = sites[sites.site == 1]
    assert otmap.correct(late, known=maps, covariates=["dose", "age"]).equals(
        otmap.correct(late, known=maps)
    )
    with pytest.raises(otmap.OtmapError, match="keeps age, dose"):
        otmap.correct(late, known=maps, covariates="age")


def test_categories_that_look_alike_are_named(trial):
    trial.loc[:99, "group"] = "Treated."
    with pytest.warns(otmap.OtmapWarning, match="'Treated.', 'treated', which count as different"):
        otmap.correct(trial, covariates="group", corrector="combat")


def test_categories_that_spell_one_number_stay_apart_and_are_named(trial):
    trial["group"] = np.where(trial["group"] == "treated", "1.1", "1.10")
    with pytest.warns(otmap.OtmapWarning, match="'1.1', '1.10', which count as different"):
        otmap.correct(trial, covariates="group", corrector="combat")
