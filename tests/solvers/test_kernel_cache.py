import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import otmap_plugins

# One small kernel that takes a constant from another file: the auction's own compile for seconds.
PROBE = """
from otmap.toolkit import kernel
from otmap_plugins.solvers.vectors import LANES

@kernel
def lanes():
    return LANES
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
USE = """
from otmap_plugins.solvers.auction.probe import lanes
print(lanes(), len(lanes.stats.cache_hits))
"""


@pytest.mark.slow
def test_kernels_are_cached_outside_the_package_until_any_of_its_files_changes(tmp_path):
    site = tmp_path / "site"
    auction = site / "otmap_plugins" / "solvers" / "auction"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(otmap_plugins.__file__).parent, site / "otmap_plugins", ignore=ignore)
    (auction / "probe.py").write_text(PROBE)
    installed = sorted(site.rglob("*"))

    def use(cache, first=""):
        environment = os.environ | {"PYTHONPATH": str(site), "OTMAP_CACHE": str(cache)}
        environment.pop("NUMBA_CACHE_DIR", None)
        command = [sys.executable, "-B", "-c", first + USE]
        return subprocess.check_output(command, env=environment, text=True).split()

    assert use(tmp_path / "cache") == ["32", "0"]
    assert use(tmp_path / "cache") == ["32", "1"]
    for suffix in ("nbi", "nbc"):  # the index, and the code
        (damaged,) = (tmp_path / "cache").rglob(f"*.{suffix}")
        damaged.write_bytes(b"")
        assert use(tmp_path / "cache") == ["32", "0"]
    assert use(tmp_path / "cache") == ["32", "1"]
    assert use(tmp_path / "empty", FULL_DISK) == ["32", "0"]
    vectors = auction.parent / "vectors.py"
    vectors.write_text(vectors.read_text().replace("LANES = 32", "LANES = 16"))
    assert use(tmp_path / "cache") == ["16", "0"]
    assert use(vectors / "not a folder") == ["16", "0"]
    assert sorted(site.rglob("*")) == installed
