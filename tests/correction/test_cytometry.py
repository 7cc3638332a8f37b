from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import brentq

import otmap
from otmap.io import read_pair
from otmap.metadata.channels import marker_of
from otmap.samples.coordinates import Coordinates

METALS = ["Nd142Di", "Er170Di", "In115Di"]
QUICK = "--objective", "gaussian"


def counts(rng, n=1000, gain=1.0):
    """Three quarters are bright in the first marker, and the rest in the second."""
    first = np.arange(n) % 4 > 0
    levels = np.column_stack([1 + 3 * first, 4 - 3 * first, np.full(n, 3)])
    return gain * 5 * np.sinh(levels + rng.normal(0, 0.25, (n, 3)))


@pytest.mark.parametrize(
    ("channel", "description", "marker"),
    [
        ("Nd142Di", "142Nd_CD19", "CD19"),
        ("Nd142Di", "CD19 (Nd142)", "CD19"),
        ("Cd110Di", "110Cd_CD103", "CD103"),
        ("Er170Di", "170Er", ""),
        ("FITC-A", "CD3 FITC", "CD3"),
        ("PE-A", "PE-A", ""),
        ("FL1-H", "FL1-Height", ""),
        ("PE-A", "PERFORIN", "PERFORIN"),
    ],
)
def test_a_marker_is_read_without_its_metal_or_dye(channel, description, marker):
    assert marker_of(channel, description) == marker


@pytest.mark.parametrize("columns", [(), ("--columns", "CD*"), ("--columns", "cd3,cd19,CD45")])
def test_channels_pair_by_marker(columns, rng, command, write_fcs, read_fcs):
    write_fcs("x.fcs", counts(rng), METALS, ["CD3", "CD19", "CD45"])
    write_fcs(
        "y.fcs",
        counts(rng)[:, [1, 0, 2]],
        [*METALS[:2], "Sm154Di"],
        ["142Nd_CD19", "170Er_CD3", "154Sm_CD45"],
    )
    fitted = command("fit", "x.fcs", "y.fcs", "-o", "m", *QUICK, *columns)
    assert "CD3 is on Er170Di" in fitted.err and "--transform 'arcsinh[cofactor=5]'" in fitted.err
    for name, column in (("x.fcs", 0), ("y.fcs", 1)):
        command("apply", "m", name, "-o", "o.fcs")
        assert (read_fcs("o.fcs")[:, column] > 40).mean() == pytest.approx(0.75, abs=0.02)


def test_another_marker_on_a_detector_is_a_conflict(rng, command, write_fcs, read_fcs):
    write_fcs("x.fcs", counts(rng, gain=2), METALS, ["CD3", "CD19", "CD45"])
    write_fcs("y.fcs", counts(rng), METALS, ["CD3", "CD19", "CD4"])
    assert "only x.fcs has CD45 (In115Di)" in command("fit", "x.fcs", "y.fcs", "-o", "m").err
    assert command("fit", "x.fcs", "y.fcs", "-o", "m", "--no-markers", *QUICK).code == 0
    done = command("correct", "x.fcs", "y.fcs", "--reference", "y", "-o", "out", *QUICK)
    assert "CD45 (In115Di) is not in y.fcs, which has CD4" in done.err
    assert "arcsinh[cofactor=5]" in done.err
    before, after = read_fcs("x.fcs"), read_fcs("out/x.fcs")
    np.testing.assert_array_equal(after[:, 2], before[:, 2])
    assert np.median(after[:, 0]) == pytest.approx(np.median(read_fcs("y.fcs")[:, 0]), rel=0.05)


@pytest.mark.parametrize("columns", ["FITC-A,PE-A", "FITC-A"])
def test_the_output_agrees_with_its_own_spillover(columns, rng, command, write_fcs, read_fcs):
    for name, spill, bright in (("x.fcs", 0.1, 8000), ("y.fcs", 0.3, 12_000)):
        dyes = np.outer(np.arange(2000) % 2, [bright, 0]) + rng.normal(0, 50, (2000, 2))
        matrix = f"2,FITC-A,PE-A,1,{spill},0,1"
        write_fcs(name, dyes @ [[1, spill], [0, 1]], ["FITC-A", "PE-A"], spillover=matrix)
    command("fit", "x.fcs", "y.fcs", "-o", "m", "--columns", columns, *QUICK)
    command("apply", "m", "x.fcs", "-o", "o.fcs")
    compensated = read_fcs("o.fcs") @ np.linalg.inv([[1, 0.1], [0, 1]])
    np.testing.assert_allclose(compensated[1::2].mean(0), [12_000, 0], atol=15)


def test_a_map_of_version_1_still_gets_uncompensated_values(rng, command, write_fcs, read_fcs):
    stored = Path(__file__).parents[1] / "compatibility" / "release_1" / "counts.otmap"
    events = rng.uniform(0, 2, (50, 2)).astype("f4")
    write_fcs("x.fcs", events, ["CD4", "CD8"], spillover="2,CD4,CD8,1,0.3,0,1")
    command("apply", stored, "x.fcs", "-o", "o.fcs")
    np.testing.assert_allclose(read_fcs("o.fcs"), otmap.load(stored)(events), atol=1e-5)


def test_bookkeeping_is_left_alone(rng, command, write_fcs, tmp_path):
    channels = [
        "Event",
        "Time",
        "Center",
        "Offset",
        "Width",
        "Residual",
        "beadDist",
        "label",
        "Ce140Di",
        "Pd102Di",
        "Xe131Di",
        *METALS,
    ]
    markers = [""] * 8 + ["140Ce_EQ4_beads", "102Pd_BC1", "131Xe", "CD3", "CD19", "CD45"]
    for name in ("x.fcs", "y.fcs"):
        write_fcs(name, np.hstack([rng.random((1000, 11)), counts(rng)]), channels, markers)
    assert read_pair("x.fcs", "y.fcs").columns == ["Xe131Di", *METALS]
    command("correct", "x.fcs", "y.fcs", "-o", "out", "--save-map", "m", "--workers", 1, *QUICK)
    assert otmap.load("m").columns == ["CD3", "CD19", "CD45"]

    anndata = pytest.importorskip("anndata")
    anndata.AnnData(rng.random((30, 2)), var=pd.DataFrame(index=["Time", "CD3"])).write_h5ad(
        "a.h5ad"
    )
    assert read_pair("a.h5ad", "a.h5ad").columns == ["CD3"]


def test_cofactors_differ_by_channel(rng, command, write_fcs):
    write_fcs("x.fcs", counts(rng), METALS, ["CD3", "CD19", "CD45"])
    command(
        "fit", "x.fcs", "x.fcs", "-o", "m", "--transform", "arcsinh[cofactor=2,CD19=50]", *QUICK
    )
    scaled = otmap.load("m").coordinates.transformed(torch.full((1, 3), 100.0))
    np.testing.assert_allclose(scaled[0], np.arcsinh([50, 2, 50]), rtol=1e-6)


@pytest.mark.parametrize(("t", "w", "m"), [(262144, 0.5, 4.5), (10_000, 2, 4), (4e6, 0.01, 6)])
def test_logicle_is_the_published_function(t, w, m):
    # The form of Parks, Roederer and Moore (2006), scaled so that its top is t.
    p = brentq(lambda p: 2 * p * np.log10(p) / (p + 1) - w, 1, 1e6)
    decades = np.linspace(0, m - w, 30)
    published = 10**decades - p**2 * 10 ** (-decades / p) + p**2 - 1
    values = torch.tensor(np.outer(published * t / published[-1], [1, -1]))
    logicle = Coordinates(2, f"logicle[t={t},w={w},m={m}]")
    scaled = logicle.transformed(values)
    np.testing.assert_allclose(scaled / np.log(10), np.outer(decades, [1, -1]), atol=1e-9)
    np.testing.assert_allclose(logicle.untransformed(scaled), values, atol=1e-6)


def test_a_pulses_height_is_left_alone_beside_its_area(write_fcs, read_fcs, command, rng):
    channels = ["FSC-AREA", "FSC-HEIGHT", "CD3-A"]
    files = [write_fcs(f"{gain}.fcs", counts(rng, gain=gain), channels) for gain in (1, 2)]
    done = command("correct", *files, "--reference", "1", "--corrector", "combat", "-o", "out")
    before, after = read_fcs("2.fcs"), read_fcs("out/2.fcs")
    assert "FSC-HEIGHT" in done.out + done.err and np.array_equal(before[:, 1], after[:, 1])
    assert np.median(before[:, 2] / after[:, 2]) == pytest.approx(2, rel=0.1)
