"""Flow matching beside torchcfm, and flows and bridges on real time courses."""

import copy
from time import perf_counter

import numpy as np
import pandas as pd
import torch

import otmap
from benchmarks.solvers import timed
from benchmarks.table import IMAGES, data_folder, table
from otmap.registry import create
from otmap.toolkit import energy_distance

POINTS, SEEDS, SECONDS = 20_000, range(3), 60
#: OT-CFM's batch size, width and learning rate: the best of a search on other seeds.
OT_CFM = {
    "w2bench[dim=2]": (256, 64, 1e-2),
    "w2bench[dim=8]": (256, 128, 1e-2),
    "half-discs": (256, 64, 1e-2),
}


def samples(name, seed):
    """Training points, and a function that gives a map's L2-UVP and energy distance."""
    problem, rng = create("problem", name), np.random.default_rng([seed, 28])
    x, y = problem.sample_source(POINTS, rng), problem.sample_target(POINTS, rng)
    fresh = problem.sample_source(10_000, rng)
    truth = problem.true_map(fresh)

    def errors(move):
        moved = move(fresh)
        uvp = 100 * np.square(moved - truth).sum(1).mean() / truth.var(0).sum()
        # Against the same points' true images, which takes most of the sampling noise out.
        pairs = (moved, truth), (moved, moved), (truth, truth)
        means = [torch.cdist(*map(torch.tensor, pair)).mean().item() for pair in pairs]
        return uvp, 2 * means[0] - means[1] - means[2]

    return x, y, errors


def ot_cfm(x, y, seconds, batch_size, width, rate, seed):
    """torchcfm's matcher and network, with centring, a cosine schedule and averaged weights."""
    from torchcfm import ExactOptimalTransportConditionalFlowMatcher
    from torchcfm.models import MLP

    torch.manual_seed(seed)
    np.random.seed(seed)
    scale = np.sqrt(x.var(0).mean())
    source, target = (torch.tensor((side - side.mean(0)) / scale).float() for side in (x, y))
    matcher = ExactOptimalTransportConditionalFlowMatcher(sigma=0.0)
    network = MLP(x.shape[1], w=width, time_varying=True)
    averaged, optimizer = copy.deepcopy(network), torch.optim.Adam(network.parameters())
    began, step = perf_counter(), 0
    while (progress := (perf_counter() - began) / seconds) < 1:
        optimizer.param_groups[0]["lr"] = rate * (1 + np.cos(np.pi * progress)) / 2
        rows, step = torch.randint(len(x), (2, batch_size)), step + 1
        t, between, move = matcher.sample_location_and_conditional_flow(
            source[rows[0]], target[rows[1]]
        )
        optimizer.zero_grad()
        (network(torch.cat([between, t[:, None]], 1)) - move).square().mean().backward()
        optimizer.step()
        for mean, weight in zip(averaged.parameters(), network.parameters(), strict=True):
            mean.data.lerp_(weight.data, 1 / max(1, step / 4))

    @torch.no_grad()
    def follow(points, steps=50):
        def velocity(z, t):
            return averaged(torch.cat([z, torch.full((len(z), 1), t / steps)], 1)) / steps

        z = torch.tensor((points - x.mean(0)) / scale).float()
        for t in range(steps):
            z = z + velocity(z + velocity(z, t) / 2, t + 0.5)
        return z.double().numpy() * scale + y.mean(0)

    return follow


@table(
    OT_CFM,
    ["L2-UVP (%)", "OT-CFM's", "energy distance", "OT-CFM's distance", "round trip (%)", "seconds"],
)
def BesideTorchcfm(name):
    figures = []
    for seed in SEEDS:
        x, y, errors = samples(name, seed)
        seconds, flow = timed(
            lambda x=x, y=y, seed=seed: otmap.fit(x, y, "flow-matching", seed=seed)
        )
        theirs = errors(ot_cfm(x, y, SECONDS, *OT_CFM[name], seed))
        back = np.sqrt(np.square(flow.inverse(flow(x)) - x).sum(1).mean() / x.var(0).sum())
        figures.append([*np.column_stack([errors(flow), theirs]).ravel(), 100 * back, seconds])
        if name == "half-discs" and not seed:
            run = otmap.Run(flow, create("problem", name), {"seed": seed})
            run.save_picture(IMAGES / "flow.jpg", dpi=70)
    print(figures)
    return np.median(figures, axis=0)


#: Each course's column of times, and for each left-out time the ones before and after it.
COURSES = {
    "emt, 1": ("samples", 0, 2),
    "emt, 2": ("samples", 1, 3),
    "cite, 3": ("day", 2, 4),
    "cite, 4": ("day", 3, 7),
}


def left_out(row):
    """The cells before, at and after the left-out time, and how far along that time is."""
    (name, day), (column, before, after) = row.split(", "), COURSES[row]
    cells = pd.read_csv(data_folder() / "courses" / f"{name}.csv")
    times = cells.pop(column)
    sides = (cells[times == time].to_numpy() for time in (before, int(day), after))
    return *sides, (int(day) - before) / (after - before)


@table(COURSES, ["the earlier time", "shifted mean", "exact plan", "flow-matching", "bridge"])
def Courses(row):
    x, middle, y, t = left_out(row)
    figures = []
    for seed in SEEDS:
        rows, columns = otmap.couple(x, y).pairs(seed=seed)
        guesses = [
            x,
            x + t * (y.mean(0) - x.mean(0)),
            (1 - t) * x[rows] + t * y[columns],
            otmap.fit(x, y, "flow-matching", seed=seed, diagnose=False).interpolate(x, t),
            otmap.fit(x, y, "bridge", seed=seed, diagnose=False).interpolate(
                x, t, draw=True, seed=seed
            ),
        ]
        figures.append([energy_distance(guess, middle) for guess in guesses])
    return np.median(figures, axis=0)
