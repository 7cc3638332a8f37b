"""Time and memory of `otmap apply` on large files, each run as its own process."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

COLUMNS = 10
MILLION = 1_000_000

# A child's own high-water mark: getrusage would include what it inherited when forked.
_REPORT_PEAK = """
import atexit, resource, sys
def peak_bytes():
    if sys.platform == "linux":
        return next(int(s.split()[1]) * 1024 for s in open("/proc/self/status") if "VmHWM" in s)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
atexit.register(lambda: print(peak_bytes()))
"""
_OTMAP = "from otmap.cli import main; main(sys.argv[1:])"
_READ_PAIR = "from otmap.io import read_pair; read_pair(sys.argv[1], sys.argv[2])"
# What one would write without otmap's file layer.
_PANDAS = """
import otmap, pandas as pd
transport = otmap.load(sys.argv[1])
with open(sys.argv[3], "w") as file:
    for part in pd.read_csv(sys.argv[2], chunksize=100_000):
        transport(part).to_csv(file, index=False, header=file.tell() == 0)
"""


def measure(code: str, *arguments: object) -> tuple[float, float]:
    """Seconds, start-up included, and peak megabytes."""
    command = [sys.executable, "-c", _REPORT_PEAK + code, *map(str, arguments)]
    start = time.perf_counter()
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    return time.perf_counter() - start, int(done.stdout.split()[-1]) / 1e6


def prepare(folder: Path) -> None:
    """A network's map, and CSV files of 1 and 10 million rows with six decimals."""
    import otmap
    from otmap.io import write_points

    rng = np.random.default_rng(0)
    names = [f"x{j + 1}" for j in range(COLUMNS)]
    x, y = rng.normal(size=(2, 2000, COLUMNS))
    # Applying a network costs the same however long it trained.
    otmap.fit(x, np.exp(y / 2), objective="dpot", steps=20, columns=names).save(folder / "m.otmap")
    write_points(folder / "1.csv", rng.normal(size=(MILLION, COLUMNS)).round(6), names)
    with (folder / "10.csv").open("wb") as large:
        for copy in range(10):
            with (folder / "1.csv").open("rb") as small:
                if copy:
                    small.readline()
                shutil.copyfileobj(small, large)


class ApplyToCsv:
    timeout = 1800

    def setup_cache(self) -> dict[str, tuple[float, float]]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            prepare(folder)
            saved, small, large, out = (folder / n for n in ("m.otmap", "1.csv", "10.csv", "o.csv"))
            return {
                "small": measure(_OTMAP, "apply", saved, small, "-o", out),
                "pandas": measure(_PANDAS, saved, small, out),
                "large": measure(_OTMAP, "apply", saved, large, "-o", out),
                "read": measure(_READ_PAIR, large, small),
            }

    def track_seconds_for_10_million_rows(self, runs):
        return runs["large"][0]

    def track_peak_for_10_million_rows(self, runs):
        return runs["large"][1]

    def track_time_of_10_million_over_1_million(self, runs):
        return runs["large"][0] / runs["small"][0]

    def track_time_over_pandas_for_1_million(self, runs):
        return runs["small"][0] / runs["pandas"][0]

    def track_peak_reading_10_million_rows_for_fit(self, runs):
        return runs["read"][1]

    track_seconds_for_10_million_rows.unit = "seconds"
    track_peak_for_10_million_rows.unit = "MB"
    track_time_of_10_million_over_1_million.unit = "ratio"
    track_time_over_pandas_for_1_million.unit = "ratio"
    track_peak_reading_10_million_rows_for_fit.unit = "MB"
