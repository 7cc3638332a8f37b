"""Every Python example in the docs runs, and so do the tutorial's commands."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Its examples are the files of a package, which tests/plugins installs and runs.
RUN_ELSEWHERE = {"plugins.md", "tutorial.md", "climate.md"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_python(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.name not in RUN_ELSEWHERE],
    ids=lambda page: page.name,
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python(page)


def test_the_tutorial_corrects_the_batch(command):
    page = ROOT / "docs" / "tutorial.md"
    run_python(page)
    for line in blocks(page, "sh"):
        assert command(*shlex.split(line)[1:]).code == 0
    pairs = {"late": "late-corrected", "patient-wed": "corrected/patient-wed"}
    for names in pairs.items():
        before, after, target = (
            pd.read_csv(f"{name}.csv", dtype={"cell_id": str}) for name in (*names, "control-mon")
        )
        others = ["cell_id", "cell_type"]
        pd.testing.assert_frame_equal(after[others], before[others])
        old, new, goal = (f.groupby("cell_type")["CD3"].median() for f in (before, after, target))
        assert (new - goal).abs().max() < (old - goal).abs().max() / 3
    assert Path("check.png").stat().st_size > 10_000


def test_the_climate_how_to_keeps_the_change(command):
    page = ROOT / "docs" / "climate.md"
    run_python(page)
    for line in "".join(blocks(page, "sh")).splitlines():
        assert command(*shlex.split(line)[1:]).code == 0
    before, after = (xr.load_dataset(f"{name}.nc") for name in ("observed", "projection"))
    assert (after.tasmax - before.tasmax).mean() == pytest.approx(4, abs=0.3)
    assert after.tasmax.std() == pytest.approx(before.tasmax.std().item(), rel=0.05)
    assert after.pr.mean() / before.pr.mean() == pytest.approx(1.2, abs=0.1)
    assert (after.pr == 0).mean() == pytest.approx((before.pr == 0).mean().item(), abs=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
