"""Whole runs and commands against the clock. Run these on an idle machine."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from unittest.mock import patch

import numpy as np

import otmap
from benchmarks.files import measure
from benchmarks.release import FIRST, SECOND, release
from benchmarks.solvers import in_a_process
from benchmarks.table import table

COMMAND = "from otmap.cli import main; main()"


def seconds(function, *arguments):
    start = perf_counter()
    function(*arguments)
    return perf_counter() - start


def plain_emd():
    import ot

    class PlainEmd(otmap.CouplingSolver):
        def solve(self, x, y, a, b):
            plan = ot.emd(a, b, ot.dist(x, y), numItermax=10**9)
            return otmap.Coupling.from_permutation(x, y, plan.argmax(1))

    return PlainEmd()


#: Each problem's steps under the paper preset, and how many of them `ot.emd` is given.
PAPER_RUNS = {"ellipse": (1000, 40), "half-discs[conditional=true]": (500, 10)}


@table(
    PAPER_RUNS,
    [
        "auction (s)",
        "share of steps on ot.emd",
        "ot.emd, extrapolated (s)",
        "ratio",
        "error at that share, auction (%)",
        "ot.emd (%)",
    ],
)
def PaperRecipe(problem):
    steps, some = PAPER_RUNS[problem]
    short, peer, whole = (
        otmap.run("dpot", problem, preset="paper", steps=count, solver=solver).metrics
        for count, solver in ((some, "auction"), (some, plain_emd()), (steps, "auction"))
    )
    slow = (peer["timing"]["plans"] + peer["timing"]["gradients"]) * steps / some
    errors = 100 * short["rel_l2"], 100 * peer["rel_l2"]
    return whole["seconds"], some / steps, slow, slow / whole["seconds"], *errors


_CSIR = """
import time, numpy as np, otmap, otmap.registry
problem, rng = otmap.registry.create("problem", f"csir[d={sys.argv[1]}]"), np.random.default_rng(0)
# A network costs the same to apply however long it trained.
x, y = problem.sample_source(12_000, rng), problem.reference()
transport = otmap.fit(x, y, "dpot", steps=3, diagnose=False)
times = []
for _ in range(5):
    start = time.perf_counter()
    transport(problem.sample_source(10**6, rng))
    times.append(time.perf_counter() - start)
open(sys.argv[2], "w").write(str(np.median(times)))
"""


@table(
    ["1", "2", "3", "4"],
    [
        "map, a million (s)",
        "times faster than 885fc02",
        "sampler, 6,000 (s)",
        "ratio for one sample",
    ],
)
def CsirSampling(d):
    from otmap_plugins.problems.csir import CSIR

    problem = CSIR(int(d))
    problem.observations()  # compile off the clock
    sampler = seconds(problem.run_sampler, 6000, 0)
    with release(SECOND) as prelude:
        mapping, before = (in_a_process(code, d)[0] for code in (_CSIR, prelude + _CSIR))
    return mapping, before / mapping, sampler, (sampler / 6000) / (mapping / 10**6)


_COUPLE = """
import numpy as np, otmap
np.save(sys.argv[-1], otmap.couple(*map(np.load, sys.argv[2:4])).to_dense())
"""
FIRST_CALLS = {"fit, 3,000 x 5": (3000, 3000, 5), "couple, 500 x 400": (500, 400, 2)}


@table(FIRST_CALLS, ["empty cache (s)", "warm (s)", "ratio", "885fc02, empty (s)", "warm then (s)"])
def FirstCall(row):
    rng, (n, m, dim), name = np.random.default_rng(0), FIRST_CALLS[row], row.partition(",")[0]
    with tempfile.TemporaryDirectory() as folder, release(SECOND) as prelude:
        x, y = Path(folder, "x.npy"), Path(folder, "y.npy")
        np.save(x, rng.normal(size=(n, dim)))
        np.save(y, np.sinh(rng.normal(size=(m, dim))) @ rng.normal(size=(dim, dim)))
        figures, results = [], []
        command = COMMAND if name == "fit" else _COUPLE
        for k, code in enumerate([command] * 2 + [prelude + command] * 2):
            caches = dict.fromkeys(["NUMBA_CACHE_DIR", "OTMAP_CACHE"], f"{folder}/cache{k // 2}")
            out = Path(folder, f"{k}.otmap" if name == "fit" else f"{k}.npy")
            with patch.dict(os.environ, caches):
                figures.append(measure(code, name, x, y, "-o", out)[0])
            results.append(otmap.load(out)(np.load(x)) if name == "fit" else np.load(out))
        assert np.array_equal(*results[:2])
    return *figures[:2], figures[0] / figures[1], *figures[2:]


@table(
    ["coffee to rocket"],
    [
        "seconds",
        "sliced W2",
        "first release (s)",
        "its sliced W2",
        "POT LinearTransport",
        "24 megapixels, peak (MB)",
    ],
)
def ColorCommand(row):
    import ot
    from PIL import Image

    from otmap.color import read_image, sample_colors
    from otmap_plugins.problems.color import photograph

    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        source, style, out, large = (Path(folder) / f"{name}.png" for name in "abcd")
        for name, path in zip(row.split(" to "), (source, style), strict=True):
            Image.fromarray(photograph(name).color).resize((1200, 800)).save(path)
        Image.open(source).resize((6000, 4000)).save(large, compress_level=1)
        x, y = (sample_colors(read_image(path), 20_000, rng) for path in (source, style))
        figures = []
        with release(FIRST) as prelude:
            for code in (COMMAND, prelude + COMMAND):
                measure(code, "color", source, style, "-o", out, "--steps", 2)  # compiles
                elapsed, _ = measure(code, "color", source, style, "-o", out)
                colors = sample_colors(read_image(out), 20_000, np.random.default_rng(1))
                figures += [elapsed, ot.sliced_wasserstein_distance(colors, y, seed=0)]
        _, peak = measure(COMMAND, "color", large, large, "-o", out, "--steps", 20)
    linear = ot.da.LinearTransport().fit(Xs=x, Xt=y).transform(Xs=x).clip(0, 1)
    return *figures, ot.sliced_wasserstein_distance(linear, y, seed=0), peak


@table(
    ["mlp", "mlp[form=gradient]", "mlp, every column matched by rank"],
    ["map (s)", "network, one pass (s)", "network, in pieces (s)", "ratio to the faster"],
)
def ApplyInMemory(row):
    import torch

    from otmap.transport.model import CHUNK_ROWS

    x = np.random.default_rng(0).normal(size=(10**6, 10))
    arch, _, bounded = row.partition(", ")
    y = (np.exp if bounded else np.sinh)(x[-5000:] / 2)
    transport = otmap.fit(x[:5000], y, "dpot", arch=arch, steps=3, diagnose=False, validate=False)
    network, tensor = transport.model.network, torch.tensor(x, dtype=torch.float32)

    def forward(rows):
        moved = torch.empty_like(tensor)
        for part, out in zip(tensor.split(rows), moved.split(rows), strict=True):
            out.copy_(network(part))

    with torch.no_grad():
        rounds = [
            (seconds(transport, x), seconds(forward, 10**6), seconds(forward, CHUNK_ROWS))
            for _ in range(5)
        ]
    ours, whole, pieces = np.min(rounds, axis=0)
    return ours, whole, pieces, ours / min(whole, pieces)


@table(["otmap list"], ["seconds", "import torch (s)"])
def StartUp(row):
    commands = (["-m", *row.split()], 5), (["-c", "import torch"], 1)
    return [
        np.median(
            [seconds(subprocess.check_output, [sys.executable, *words]) for _ in range(count)]
        )
        for words, count in commands
    ]
