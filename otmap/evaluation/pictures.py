"""Pictures of maps and of training, and their files. No window is ever opened."""

import warnings
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from otmap._runtime.host import quiet
from otmap.drawing.clouds import COLOURS as COLOURS
from otmap.drawing.clouds import POINTS, draw_samples
from otmap.errors import FileError, OtmapWarning
from otmap.evaluation.diagnosis import Function
from otmap.interfaces.batch import Pair
from otmap.interfaces.problem import Problem
from otmap.io.output.atomic import atomic_output
from otmap.samples.resampling import unweighted
from otmap.transport.transport_map import TransportMap


def check_picture_format(path: str | PathLike[str]) -> None:
    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise FileError(f"Cannot draw a picture as {path}. End its name in .png, .svg or .pdf.")


def save_figure(path: str | PathLike[str], draw: Callable[[Figure], None], dpi: int = 100) -> None:
    check_picture_format(path)
    figure = Figure(layout="constrained")
    with quiet(OtmapWarning), atomic_output(path) as temporary:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure)
        figure.savefig(temporary, dpi=dpi)


def draw_problem(
    figure: Figure, problem: Problem, transport: TransportMap, rng: np.random.Generator
) -> None:
    """A problem's default picture, whatever its own `draw` does."""
    Problem.draw(problem, figure, transport, rng)


def draw_match(
    figure: Figure, function: Function, pairs: Sequence[Pair], columns: Sequence[str] | None
) -> None:
    """Marginals and a projection of all conditions together."""
    rng, most = np.random.default_rng(0), 1 + POINTS // len(pairs)
    parts = []
    for pair in pairs:
        size = min(most, len(pair.x), len(pair.y)) if len(pairs) > 1 else most
        x, y = unweighted(pair.x, pair.a, size, rng), unweighted(pair.y, pair.b, size, rng)
        with torch.no_grad():
            parts.append((x, y, function(x, pair.condition_rows(len(x)))))
    source, target, mapped = (torch.cat(side).numpy() for side in zip(*parts, strict=True))
    draw_samples(figure, source, target, mapped, columns)


def draw_gap(figure: Figure, history: pd.DataFrame) -> None:
    """The optimality gap over the steps, and against the true error where that is known."""
    known = "rel_l2" in history
    figure.set_size_inches(4.5 * (1 + known), 3.4)
    axes = figure.subplots(1, 1 + known, squeeze=False)[0]
    for name in ("epsilon", "epsilon1", "epsilon2", "epsilon3"):
        axes[0].plot(history["step"], history[name], label=name)
    axes[0].plot(history["step"], history["epsilon_floor"], "k--", label="sampling floor")
    axes[0].set_yscale("symlog", linthresh=1e-4)
    axes[0].set(xlabel="step", ylabel="optimality gap")
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=8)
    if known:
        dots = axes[1].scatter(history["epsilon"], history["rel_l2"], c=history["step"], s=12)
        axes[1].axvline(history["epsilon_floor"].iloc[0], color="k", linestyle="--")
        axes[1].set(xlabel="epsilon", ylabel="true relative error")
        figure.colorbar(dots, label="step")
