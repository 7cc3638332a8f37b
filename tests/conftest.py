import gc
import os
import signal
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from otmap.cli import main

# Without this, anndata refuses to write the strings of pandas 3.
os.environ["ANNDATA_ALLOW_WRITE_NULLABLE_STRINGS"] = "1"
# For pytest's workers, which start later and fill the cores. Tests of threads ask for their own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("POT_BACKEND_DISABLE_JAX", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

settings.register_profile("otmap", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("otmap")


def pytest_collection_finish():
    """Spare the garbage collector the libraries' objects, which it would sweep again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OTMAP_CACHE", str(tmp_path_factory.mktemp("cache")))
        # The workers of one run share their compiled kernels.
        base = tmp_path_factory.getbasetemp()
        shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
        patch.setenv("NUMBA_CACHE_DIR", os.environ.get("NUMBA_CACHE_DIR", str(shared)))
        yield


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell's background jobs, and their children, start with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("OTMAP_DATA"):
        pytest.skip("OTMAP_DATA does not name the folder of public data sets")
    return Path(os.environ["OTMAP_DATA"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def clouds(rng):
    """A Gaussian, and an independent sample of its image under (2 x1 + 1, x2 / 2)."""
    return rng.normal(size=(600, 2)), rng.normal(size=(500, 2)) * [2, 0.5] + [1, 0]


@dataclass
class Finished:
    code: int
    out: str
    err: str


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `otmap ARGUMENTS...` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Finished(stop.value.code, *capsys.readouterr())

    return run
