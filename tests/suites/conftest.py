import sys
from types import SimpleNamespace
from unittest import mock

import pytest

import otmap
from otmap.execution.processes import LocalWorkers
from otmap.registry import catalog

PLUGIN = """
import os, time
import otmap

class Mean(otmap.Objective):
    def __init__(self, fault: str = "no"):
        self.fault = fault

    def loss(self, learner, batch):
        if self.fault == "raise":
            raise RuntimeError("<b>on purpose</b>")
        if self.fault == "die":
            os._exit(7)
        if self.fault == "hang":
            time.sleep(600)
        return (learner.map(batch.x, batch.condition) - batch.y).mean(0).square().sum()

@otmap.hookimpl
def otmap_components():
    for name in ("mean", "<script>", "=1+1"):
        yield otmap.Component("objective", name, "unruly:Mean")
"""


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """The source file of a plugin that is installed for this test alone."""
    metadata = tmp_path / "site" / "unruly-1.0.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: unruly\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[otmap]\nunruly = unruly\n")
    source = metadata.with_name("unruly.py")
    source.write_text(PLUGIN)
    monkeypatch.syspath_prepend(metadata.parent)
    catalog.cache_clear()
    yield source
    catalog.cache_clear()
    del sys.modules["unruly"]


@pytest.fixture(scope="session")
def tiny():
    return {"steps": 3, "samples": 256, "batch_size": 32, "eval_points": 64, "pictures": False}


@pytest.fixture(scope="session")
def compare():
    """`otmap.compare` on a worker process that outlasts it, since a start takes seconds."""
    workers = LocalWorkers(1)
    lasting = SimpleNamespace(run=workers.run, close=lambda: None)

    def compare(**settings):
        with mock.patch("otmap.execution.dispatcher.LocalWorkers", return_value=lasting):
            return otmap.compare(**settings)

    yield compare
    workers.close()
