"""Tuning, the table for a paper, and its figures."""

import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import otmap
from otmap.suites.measures import with_spread

PAGE = (Path(__file__).parents[2] / "docs" / "study.md").read_text()
RATES = [1e-7, 1e-2]


@pytest.fixture(scope="module")
def study(compare, tmp_path_factory):
    class Pull(otmap.Objective):
        def loss(self, learner, batch):
            return (learner.map(batch.x) - batch.y).mean(0).square().sum()

    out = tmp_path_factory.mktemp("study")
    terms = {"steps": 12, "batch_size": 32, "eval_points": 256, "precondition": False}
    axes = {"objective": ["maximin", Pull()], "samples": [200, 400], "seed": [0, 1000]}
    terms |= {"measure": "l2_uvp", "pictures": False, "tune": {"learning_rate": RATES}}
    return compare(problem="ridges[dim=2]", out=out, **axes, **terms), out


def test_every_method_is_tuned_alike_on_other_seeds(study):
    trials, frame = study[0].trials, study[0].frame
    assert set(trials.status) == set(frame.status) == {"ok"}
    assert not set(trials.seed) & set(frame.seed)
    for key, own in trials.groupby(["objective", "samples"]):
        assert sorted(own.learning_rate) == RATES
        reported = frame.groupby(["objective", "samples"]).get_group(key)
        assert set(reported.learning_rate) == {own.learning_rate[own.l2_uvp.idxmin()]}


def test_the_table_has_each_mean_and_the_baselines_with_the_best_in_bold(study):
    result, out = study
    for samples in (200, 400):
        column = result.table.loc[f"samples={samples}", "ridges[dim=2]"]
        assert list(column.index[2:]) == ["Gaussian map (baseline)", "identity (baseline)"]
        own = result.frame.query("objective == 'maximin' and samples == @samples").l2_uvp
        assert column["maximin"] == with_spread(own.mean(), own.std())
        best = min(column, key=lambda text: float(text.split()[0]))
        assert f"**{best}**" in (out / "table.md").read_text("utf-8")
    kinds = sorted(path.name.split("-")[0] for path in (out / "figures").glob("*.pdf"))
    assert kinds == ["curves", "curves", "samples"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_tables_compile(study):
    body = r"\begin{document}\input{table}\newpage\input{ranking}\end{document}"
    (study[1] / "paper.tex").write_text(r"\documentclass{article}" + body)
    command = ["pdflatex", "-halt-on-error", "paper.tex"]
    subprocess.run(command, cwd=study[1], check=True, capture_output=True)


@pytest.mark.parametrize(
    ("mean", "deviation", "text"),
    [(1.23456, 0.0123, "1.235 ± 0.012"), (1.23456, 0.047, "1.23 ± 0.05"), (912.3, 61, "910 ± 60")],
)
def test_digits_agree_with_the_spread(mean, deviation, text):
    assert with_spread(mean, deviation) == text


@given(st.floats(1e-4, 1e4), st.floats(1e-3, 3))
def test_rounding_moves_a_mean_by_little_of_its_spread(mean, share):
    shown, spread = map(float, with_spread(mean, mean * share).split(" ± "))
    assert abs(shown - mean) <= 0.2 * mean * share and spread == pytest.approx(mean * share, 0.2)


def test_the_study_in_the_docs_is_a_suite():
    settings = tomllib.loads(re.search(r"```toml\n(.*?)```", PAGE, re.S)[1])
    planned = otmap.compare(dry_run=True, **settings)
    assert set(planned.frame.status) == {"missing"}
    assert f"{len(planned.trial_cells)} tuning trials" in PAGE
    assert f"{len(planned.cells)} reported cells" in PAGE
