"""An earlier release, checked out beside today's code, to time the two in one run."""

import io
import subprocess
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

FIRST, SECOND = "fbe8844", "885fc02"


@contextmanager
def release(commit):
    """A line of Python after which `otmap` is that release."""
    command = ["git", "archive", commit, "otmap", "plugins"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield f"import sys; sys.path[:0] = {[folder, str(Path(folder, 'plugins'))]!r}\n"
