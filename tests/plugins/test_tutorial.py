"""The tutorial's files and commands, with its entry point laid out as pip would."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "plugins.md").read_text()
# One process runs all the commands, since each start costs seconds.
SHELL = """
import shlex, sys
from otmap.cli import main
for program, *arguments in map(shlex.split, sys.argv[1].splitlines()):
    arguments += ["--workers", "1"] * (arguments[0] == "compare")
    try:
        main(arguments) if program == "otmap" else exec(arguments[-1])
    except SystemExit as stop:
        assert not stop.code, arguments
"""


def install(folder, name, entry_points):
    metadata = folder / f"{name.replace('-', '_')}-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(f"Name: {name}\nVersion: 1.0\n")
    lines = [f"{key} = {module}" for key, module in entry_points.items()]
    (metadata / "entry_points.txt").write_text("\n".join(["[otmap]", *lines]))


@pytest.mark.slow
def test_the_tutorial_ranks_its_plugin_beside_broken_ones(tmp_path):
    for name, text in re.findall(r"^`(\w+\.\w+)` [^\n]*\n\n```\w+\n(.*?)```", PAGE, re.S | re.M):
        (tmp_path / name).write_text(text)
    project = tomllib.loads((tmp_path / "pyproject.toml").read_text())["project"]
    install(tmp_path, project["name"], project["entry-points"]["otmap"] | {"more": "more_plugin"})
    (tmp_path / "broken.py").write_text("raise RuntimeError('on purpose')")
    hook = (tmp_path / "sliced_plugin.py").read_text()
    (tmp_path / "clash.py").write_text(hook.replace('"sliced"', '"gaussian"'))
    install(tmp_path, "faulty", {"broken": "broken", "clash": "clash"})

    commands = "".join(re.findall(r"```sh\npip install -e \.\n(.*?)```", PAGE, re.S))
    finished = subprocess.run(
        [sys.executable, "-c", SHELL, commands],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    said = finished.stdout + finished.stderr
    assert "on purpose" in said
    assert "clashes" in said
    assert re.search(r"square +\d +sliced\[directions=64\]", said)
    assert re.search(r"^tails: \d", said, re.M) and re.search(r"source +1,000 +medians", said)
