from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import otmap
from otmap._runtime.workers import Workers
from otmap.evaluation.score import Score, Scorer
from otmap.fitting.holdout import make_folds
from otmap.fitting.race import Lane
from otmap.fitting.ranking import best_by_score
from otmap.fitting.runs import plan_run
from otmap.fitting.selection import _scorer
from otmap.fitting.trials import Trial
from otmap.interfaces.batch import Pair
from otmap.interfaces.objective import Candidate, Estimator
from otmap.samples.labels import marked
from otmap.toolkit import energy_distance
from otmap.training.checkpoint import Checkpoint, Standing
from otmap.training.precondition import gaussian_model
from otmap.training.stopping import Check, is_overfitting, kept_check
from otmap.training.trainer import Trainer
from otmap.transport.model import Model
from otmap_plugins.objectives.auto import Auto
from otmap_plugins.objectives.semidual import SemiDual


def score(value, own=0.0, shared=1.0):
    """`shared` noise cancels between two scores, and `own` does not."""
    deviations = torch.tensor([shared, own])
    return Score(value, float(deviations.norm()), deviations)


def checks(*scores):
    return [Check(number / (len(scores) - 1), each) for number, each in enumerate(scores)]


@pytest.mark.parametrize(
    ("last", "kept"),
    [
        pytest.param(score(-9.9, own=0.1), 1.0, id="behind by its noise"),
        pytest.param(score(-9.7, own=0.1), 0.5, id="behind by three times its noise"),
        pytest.param(score(-5, own=5), 0.5, id="wild at a few points"),
        pytest.param(Score(-9.9, 1.0), 0.5, id="too few points for ties"),
    ],
)
def test_later_weights_are_kept_unless_earlier_ones_are_clearly_better(last, kept):
    assert kept_check(checks(score(0, shared=0), score(-10), last)).progress == kept


def test_nothing_ties_with_the_gaussian_map():
    assert kept_check(checks(score(0, shared=0), score(0.01))).progress == 0


@pytest.mark.parametrize(("noise", "stops"), [(0.1, False), (0.001, True)])
def test_a_rise_stops_the_run_only_beyond_the_noise(noise, stops):
    rising = [score(-10 + 0.01 * step, own=noise * step) for step in range(8)]
    assert is_overfitting(checks(*rising)) == stops


@given(st.lists(st.tuples(st.floats(-1, 0), st.floats(-1, 1)), min_size=3, max_size=8))
def test_weights_once_dropped_are_never_wanted_again(entries):
    run = checks(*(score(*entry) for entry in entries))
    assert kept_check(run) in (kept_check(run[:-1]), run[-1])


def test_the_error_of_a_difference_is_its_spread_over_fresh_samples(rng):
    def pair(count):
        x, y = torch.tensor(rng.normal(size=(2, count, 2)))
        weights = torch.full((count,), 1 / count, dtype=torch.float64)
        return Pair(x, y * torch.tensor([2.0, 0.5]), weights, weights)

    baseline, first, second = (gaussian_model([pair(60)]) for _ in range(3))
    differences, errors = [], []
    for _ in range(300):
        scorer = Scorer([pair(200)], baseline, by_potential=True, ties=True)
        one, other = scorer(first), scorer(second)
        differences.append(one.value - other.value)
        errors.append(one.error_against(other))
    assert np.mean(errors) == pytest.approx(np.std(differences), rel=0.2)


def winner(*objectives):
    class Choosing(Estimator):
        def candidates(self, task):
            return [Candidate(objective) for objective in ("gaussian", *objectives)]

    return otmap.run(Choosing(), "ridges[dim=2]", samples=10_000, steps=40).metrics["objective"]


@given(st.floats(0.01, 1.9) | st.floats(2.1, 20), st.floats(0.01, 1))
def test_a_tie_goes_to_the_earlier_candidate(lead, noise):
    """The later one is ahead by `lead` standard errors of the two scores' difference."""
    scores = {"default": score(0), "earlier": score(-99), "later": score(-99 - lead * noise, noise)}
    trials = [
        Trial(SimpleNamespace(name=name, recipe=otmap.Recipe()), score=each)
        for name, each in scores.items()
    ]
    assert best_by_score(trials)[0].method.name == ("earlier" if lead < 2 else "later")
    # Listed last, a closed form still takes a tie.
    trials[1].method.recipe = otmap.Recipe(steps=0)
    best, _ = best_by_score([trials[0], trials[2], trials[1]])
    assert best.method.name == ("earlier" if lead < 2 else "later")


def test_with_plenty_of_points_scores_can_tie(rng):
    def deviations(rows):
        x, y = torch.tensor(rng.normal(size=(2, rows, 2)))
        pairs = [Pair(x, y, *torch.full((2, rows), 1 / rows, dtype=torch.float64))]
        scorer = _scorer(make_folds(pairs, 0, False)[0], pairs, plan_run("gaussian", "square"))
        return scorer(gaussian_model(pairs)).deviations

    assert deviations(9_999) is None and deviations(10_000) is not None


def test_a_later_candidate_wins_when_it_is_clearly_better():
    class Slow(SemiDual):
        def recipe(self, task):
            return replace(super().recipe(task), learning_rate=0.002)

    assert winner(Slow()) != "gaussian"
    assert winner(Slow(), "semidual") == "semidual"


def test_a_resumed_run_remembers_which_checks_tie(rng, tmp_path):
    x, y = torch.tensor(rng.normal(size=(2, 50, 2)))
    pairs = [Pair(x, y, *torch.full((2, 50), 1 / 50, dtype=torch.float64))]
    method = plan_run("semidual", "square", samples=50)[0]
    path, run = tmp_path / "checkpoint", checks(score(-10), score(-9.9, own=0.1))
    with Workers(1) as workers:
        trainer = Trainer(method, pairs, torch.device("cpu"), 0, workers)
        Checkpoint(path).offer("stage", trainer, Standing(checks=run), urgent=True)
        restored = Checkpoint(path, resume=True).restore("stage", trainer).checks
    assert restored == run
    assert kept_check(restored).progress == 1


@pytest.mark.parametrize(
    ("dim", "samples", "pairs", "tried"),
    [
        (2, 2000, 1, True),
        (2, 20_000, 1, False),
        (16, 20_000, 1, True),
        (64, 20_000, 1, True),
        (16, 100_000, 1, False),
        (16, 100_000, 10, True),
    ],
)
def test_auto_tries_a_convex_network_only_where_it_can_win(dim, samples, pairs, tried):
    candidates = Auto().candidates(otmap.Task(dim, samples, pairs))
    assert (Candidate("semidual[convex=true]") in candidates) == tried


def test_the_chance_shares_of_held_out_clusters_leave_the_score(rng):
    def pair(count):
        kinds = rng.integers(2, size=(2, count))
        x, y = torch.tensor(rng.normal(size=(2, count, 2)) + 12 * kinds[..., None])
        weights = torch.full((count,), 1 / count, dtype=torch.float64)
        return marked(Pair(x, y, weights, weights), strata=tuple(kinds))

    class Bent(otmap.Map):
        has_potential = convex = True

        def forward(self, x, condition=None):
            return x + 0.1 * x.cos()

        def potential(self, x, condition=None):
            return (x.square() / 2 + 0.1 * x.sin()).sum(1)

    whole = pair(100_000)
    baseline = gaussian_model([whole])
    model = Model(baseline.preconditioner, Bent(2), None)
    plain, steady = (
        [Scorer([pair(300)], baseline, False, wholes=wholes)(model) for _ in range(150)]
        for wholes in ((), [whole])
    )
    spreads = [np.std([score.value for score in scores]) for scores in (plain, steady)]
    assert spreads[1] < spreads[0] / 1.5
    assert np.mean([score.error for score in steady]) == pytest.approx(spreads[1], rel=0.3)


def test_a_map_that_passes_is_kept_before_one_that_only_scores_as_well(rng):
    class Choosing(Estimator):
        def candidates(self, task):
            return [Candidate("gaussian"), Candidate("quantile")]

    # The skewed column is too narrow for the score to notice.
    x, y = rng.normal(size=(2, 5000, 2)) * [1, 1e-3]
    y[:, 1] = 1e-3 * (rng.lognormal(size=5000) - 5)
    assert (
        otmap.fit(x, y, Choosing(), diagnose=False, validate=False).info["objective"] == "gaussian"
    )
    transport = otmap.fit(x, y, Choosing())
    assert transport.info["objective"] == "quantile"
    assert transport.diagnosis.passed


def test_quantile_mapping_gets_no_credit_for_spikes_that_every_map_is_given(rng):
    class Choosing(Estimator):
        def candidates(self, task):
            return [Candidate("gaussian"), Candidate("quantile")]

    def counts(tie, offset):
        shared = rng.normal(size=(6000, 1))
        return (tie * shared + (1 - tie**2) ** 0.5 * rng.normal(size=(6000, 6)) + offset).clip(0)

    x, y = counts(0.4, 1.5), counts(0.55, 0.2)
    assert (
        otmap.fit(x, y, Choosing(), diagnose=False, validate=False).info["objective"] == "quantile"
    )
    transport = otmap.fit(x, y, Choosing())
    assert "came closer than quantile" in transport.info["selection"]["reason"]
    by_rank = otmap.fit(x, y, "quantile", diagnose=False, validate=False)
    assert energy_distance(transport(x), y) < energy_distance(by_rank(x), y)


@pytest.mark.parametrize(
    ("values", "dropped"),
    [
        pytest.param([0, -6, -6.1, -6.2], True, id="far behind, and slow"),
        pytest.param([0, -2, -4, -6.2], False, id="far behind, but fast"),
        pytest.param([0, -9.8, -9.9, -9.9], False, id="behind by its noise"),
    ],
)
def test_a_candidate_is_dropped_once_it_cannot_win(values, dropped):
    rival = Lane()
    lane = Lane([rival])
    lane.post([Check(k / 6, score(value, own=0.1)) for k, value in enumerate(values)])
    ahead = [Check(k / 6, score(value)) for k, value in enumerate([0, -9, -9.5, -10, -50])]
    rival.post(ahead[:2])
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(lane.is_beaten)  # which waits, and looks no further than its own place
        rival.post(ahead)
        assert answer.result() == dropped


def test_a_race_ends_alike_on_any_number_of_cores():
    class Race(Auto):
        def candidates(self, task):
            return [Candidate("gaussian"), Candidate("semidual"), Candidate(Idle())]

    class Idle(SemiDual):
        def recipe(self, task):
            return replace(super().recipe(task), learning_rate=1e-7)

    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(10_000, 2)), rng.exponential(size=(10_000, 2))
    fits = [
        otmap.fit(x, y, Race(), steps=120, threads=n, diagnose=False, validate=False)
        for n in (1, 3)
    ]
    for fit in fits:
        assert [trial["steps"] for trial in fit.info["selection"]["tried"]] == [0, 120, 40]
    assert np.array_equal(*(fit(x[:50]) for fit in fits))
