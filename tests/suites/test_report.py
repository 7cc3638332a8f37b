import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import pandas as pd
import pytest

import otmap

CLICKS = """<script>
const body = document.querySelector("thead + tbody");
const column = n => [...body.rows].map(row => row.cells[n].textContent);
const heading = document.querySelectorAll("th button")[6];
heading.click(); heading.click();
const drawn = () => [...document.images].filter(image => image.naturalWidth).length;
onload = () => document.title = encodeURI(JSON.stringify([column(1), column(2), drawn()]));
</script>"""


def test_the_report_sorts_and_names_stay_text(plugin, tiny, tmp_path):
    names = ["<script>", "=1+1", "gaussian"]
    otmap.compare(objective=names, out=tmp_path, workers=1, **tiny | {"pictures": True})
    assert list(pd.read_csv(tmp_path / "results.csv").objective) == [
        "<script>",
        "'=1+1",
        "gaussian",
    ]
    assert r"\<script\>" in (tmp_path / "ranking.md").read_text("utf-8")
    assert r"\textless{}script" in (tmp_path / "ranking.tex").read_text("utf-8")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<td>mlp</td>" in page  # the network that the objective chose
    assert "http" not in re.sub(r"base64,[^\"]*", "", page)

    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    (tmp_path / "clicked.html").write_text(page + CLICKS, "utf-8")
    flags = ["--headless", "--no-first-run", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    unwanted = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags += [f"--disable-{name}" for name in unwanted]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--window-size=1250,1300"]
    flags += [f"--screenshot={tmp_path / 'report.png'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [chromium, *flags, (tmp_path / "clicked.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    ranks, objectives, images = json.loads(unquote(re.search("<title>(.*)</title>", shown)[1]))
    assert ranks == sorted(ranks, reverse=True) != sorted(ranks)
    assert (sorted(objectives), images) == (names, 4)
