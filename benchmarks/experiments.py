"""Whole experiments through `otmap correct`, beside Harmony, cyCombine and CytoNorm."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import otmap
from benchmarks import batch_peers
from benchmarks.shifts import Cells, drifted, hipc, within_types
from benchmarks.solvers import timed
from benchmarks.table import table

TYPES = np.arange(1, 11)


def with_own_shares(cells, rng):
    """Each type keeps between a quarter and all of its cells."""
    kept = rng.uniform(0.25, 1, TYPES.max() + 1)
    return cells.rows(rng.random(len(cells.types)) < kept[cells.types])


def parts(cells, count, rng):
    return [*map(cells.rows, np.array_split(rng.permutation(len(cells.types)), count))]


def eight_batches(seed):
    rng = np.random.default_rng(seed)
    quarters = [part for site in ("stanford", "yale") for part in parts(hipc(site), 4, rng)]
    return [with_own_shares(drifted(part, rng), rng) for part in quarters]


def ours(batches, reference):
    names = np.repeat(np.arange(len(batches)), [len(each) for each in batches])
    return batch_peers.split(otmap.correct(np.vstack(batches), names, reference), batches)


@table(
    ["otmap, with a reference", "otmap, without", "Harmony", "cyCombine"],
    ["left, to the first batch (%)", "left, between all (%)", "seconds"],
)
def EightBatches(row):
    settings = {
        "otmap, with a reference": [lambda batches: ours(batches, 0)],
        "otmap, without": [lambda batches: ours(batches, None)],
        "Harmony": batch_peers.HARMONY,
        "cyCombine": batch_peers.CYCOMBINE,
    }[row]
    batches, pairs = eight_batches(seed=0), list(itertools.combinations(range(8), 2))

    def distances(points):
        moved = [Cells(own, batch.types) for own, batch in zip(points, batches, strict=True)]
        found = [within_types(moved[j], moved[i]) for i, j in pairs]
        return np.array([np.mean(found[:7]), np.mean(found)])

    points = [batch.points for batch in batches]
    before, runs = distances(points), [timed(correct, points) for correct in settings]
    figures = [[*(100 * distances(moved) / before), seconds] for seconds, moved in runs]
    print(figures)
    return min(figures, key=lambda each: each[1])


def write_fcs(path, events, channels, markers):
    import flowio

    with Path(path).open("wb") as file:
        flowio.create_fcs(file, events.astype("f4").ravel().tolist(), channels, markers)


MARKERS = ["CCR7", "CD4", "CD45RA", "CD3", "HLADR", "CD38", "CD8"]
#: The hipc values are compressed; these take them to raw values and back.
COFACTOR, LEVELS = 150, 600
PLANTED_TYPE, PLANTED_MARKER, PLANTED = 7, 4, 600.0


def plates(folder, rng):
    """Four plates of a control and two samples. One sample's type 7 is brighter in one marker."""
    cells, wells, lines = parts(hipc("stanford"), 12, rng), {}, ["file,batch,control"]
    for plate in range(4):
        own = [cells[3 * plate], *(with_own_shares(c, rng) for c in cells[3 * plate + 1 :][:2])]
        if plate == 3:
            own[2].points[own[2].types == PLANTED_TYPE, PLANTED_MARKER] += PLANTED
        joined = Cells(*map(np.concatenate, zip(*own, strict=True)))
        measured = (drifted(joined, rng) if plate else joined).points
        for well, points in enumerate(batch_peers.split(measured, [c.types for c in own])):
            name = f"p{plate}w{well}.fcs"
            raw = COFACTOR * np.sinh(points / LEVELS)
            raw = np.c_[raw, np.arange(len(raw))]  # cytonormpy needs a time channel
            channels = [*(f"FL{j}-A" for j in range(7)), "Time"]
            write_fcs(folder / name, raw, channels, [*MARKERS, "Time"])
            wells[name] = own[well].types
            lines.append(f"{name},{plate},{'no' if well else 'yes'}")
    (folder / "samples.csv").write_text("\n".join(lines))
    return wells


def plate_figures(folder, wells, prefix=""):
    import flowio

    def read(name):
        raw = flowio.FlowData(folder / f"{prefix}{name}").as_array()[:, :7]
        return Cells(LEVELS * np.arcsinh(raw / COFACTOR), wells[name])

    reference = Cells(
        *map(np.concatenate, zip(*(read(f"p0w{w}.fcs") for w in (1, 2)), strict=True))
    )
    others = [name for name in wells if name[1] != "0" and name[3] != "0" and name != "p3w2.fcs"]
    bright = [
        c.points[c.types == PLANTED_TYPE, PLANTED_MARKER].mean()
        for c in (read("p3w2.fcs"), reference)
    ]
    return np.mean([within_types(read(name), reference) for name in others]), bright[0] - bright[1]


@table(["otmap", "cytonormpy"], ["left (%)", "planted difference kept (%)"])
def Plates(row):
    figures = []
    for seed in range(3):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            wells = plates(folder, np.random.default_rng(seed))
            if row == "otmap":
                command = "correct", "--samples", folder / "samples.csv", "--reference", "0"
                subprocess.run(
                    [sys.executable, "-m", "otmap", *command, "-o", folder / "out"], check=True
                )
                found = [plate_figures(folder / "out", wells)]
            else:
                script = Path(__file__).with_name("_cytonorm.py")
                subprocess.run(
                    [os.environ["OTMAP_CYTONORM_PYTHON"], "-I", script, folder], check=True
                )
                found = [
                    plate_figures(each, wells, "Norm_") for each in sorted(folder.glob("clusters*"))
                ]
            figures.append(100 * np.array(found) / [plate_figures(folder, wells)[0], PLANTED])
    print(np.mean(figures, axis=0))
    return min(np.mean(figures, axis=0), key=lambda each: each[0])


@table(["5000", "20000"], ["otmap correct", "with pairwise", "with combat", "no map"])
def Barycenter(rows):
    """The batches are a Gaussian under x + grad g and x - grad g, so it is their barycenter."""
    rng, dim = np.random.default_rng(0), 8
    axes, folds = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.uniform(-1, 1, dim)
    sizes = rng.choice([-0.45, 0.45], dim)

    def pushed(x, sign):
        return x + sign * ((sizes * np.tanh(2 * (x @ axes - folds))) @ axes.T + 0.3)

    sides = [pushed(rng.normal(size=(int(rows), dim)), sign) for sign in (1, -1)]
    names, fresh = np.repeat([1, -1], int(rows)), rng.normal(size=(20_000, dim))
    maps = [
        otmap.correct(np.vstack(sides), names, return_map=True, corrector=corrector)[1]
        for corrector in (None, "pairwise", "combat")
    ]
    return [
        100 * np.mean([np.square(move(pushed(fresh, sign), sign) - fresh) for sign in (1, -1)])
        for move in (*maps, lambda points, _: points)
    ]


def large_files(folder, count):
    """200,000 cells of twelve types in 30 channels; each file has its own drift and shares."""
    rng = np.random.default_rng(0)
    levels = np.where(rng.random((12, 30)) < 0.35, rng.uniform(2, 5, (12, 30)), 0.3)
    for number in range(count):
        types = rng.choice(12, 200_000, p=rng.dirichlet(np.full(12, 3.0)))
        cells = drifted(Cells(levels[types] + rng.normal(0, 0.45, (len(types), 30)), types), rng)
        channels = [f"Nd{140 + j}Di" for j in range(30)]
        raw = 5 * np.sinh(cells.points).clip(min=0)
        write_fcs(folder / f"{number:02}.fcs", raw, channels, [f"CD{j + 1}" for j in range(30)])


@table(["20", "40"], ["seconds", "peak memory (MB)", "sum of resident sizes (MB)"])
def ManyFiles(count):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        large_files(folder, int(count))
        start, peak = time.perf_counter(), np.zeros(2)
        process = psutil.Popen(
            [sys.executable, "-m", "otmap", "correct", folder, "-o", folder / "out"]
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                used = [each.memory_full_info() for each in family]
                peak = np.maximum(peak, np.sum([(each.pss, each.rss) for each in used], axis=0))
            time.sleep(1)
        assert process.returncode == 0
        return time.perf_counter() - start, *(peak / 1e6)
