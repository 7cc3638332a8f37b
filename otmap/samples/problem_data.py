"""Draw a problem's training samples."""

import numpy as np

from otmap._runtime.limits import MAX_TRAINING_VALUES, check_limit
from otmap.errors import require
from otmap.interfaces.problem import Problem
from otmap.samples.dataset import Sample

CONDITION_NAME = "kappa"


def draw_samples(
    problem: Problem,
    samples: int,
    pairs: int,
    seed: int,
    random_conditions: bool = False,
    turn: int = 0,
) -> tuple[Sample, Sample]:
    """`samples` points a side, shared among `pairs` evenly spaced or random conditions.

    Each later `turn` has other points at the same conditions.
    """
    require(samples >= 2 * pairs, f"samples must be {2 * pairs} or more, not {samples}.")
    check_limit("Samples", samples, MAX_TRAINING_VALUES // problem.dim, "Ask for fewer.")
    rng, size = np.random.default_rng([seed, 0]), samples // pairs
    values, column = [None], None
    if problem.condition_range is not None:
        spread = rng.uniform if random_conditions else np.linspace
        values = spread(*problem.condition_range, pairs).tolist()
        column = {CONDITION_NAME: np.repeat(np.array(values), size)}
    rng = np.random.default_rng([seed, 0, turn]) if turn else rng
    x = np.vstack([problem.sample_source(size, rng, value) for value in values])
    y = np.vstack([problem.sample_target(size, rng, value) for value in values])
    return Sample("source", x, condition=column), Sample("target", y, condition=column)
