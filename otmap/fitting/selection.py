"""The third stage: train the candidates, stop each before it overfits, and keep the best."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

from otmap._runtime.randomness import seeded
from otmap.errors import TrainingError
from otmap.evaluation.score import Scorer
from otmap.evaluation.tracking import GapTracker
from otmap.fitting.balancing import Balanced
from otmap.fitting.choice import Choice, Validation
from otmap.fitting.clock import Clock, share_steps
from otmap.fitting.examining import examine_fold
from otmap.fitting.finishing import has_spikes
from otmap.fitting.holdout import Fold, has_plenty, make_folds, needs_folds, sets_aside
from otmap.fitting.identity import open_checkpoint
from otmap.fitting.ranking import Screen, best_by_score
from otmap.fitting.record import remedies_of
from otmap.fitting.salvage import salvage
from otmap.fitting.trials import Trial, Trials
from otmap.interfaces.batch import Pair
from otmap.interfaces.objective import Objective
from otmap.interfaces.recipe import Task
from otmap.samples.dataset import Dataset
from otmap.training.context import Context
from otmap.training.loop import Outcome, train
from otmap.training.precondition import gaussian_model
from otmap.training.settings import Method, Monitor, Settings, plan_candidates
from otmap.training.stopping import kept_check

#: With more columns, a budget in seconds cannot pay for several folds.
_WIDE = 256
#: The final fit starts from the first fold's networks, and goes over this share of their schedule.
_REFIT_SHARE = 0.75
#: The weight in the tracked gap, for an objective that has no lambda of its own.
_GAP_LAMBDA = 0.3


def select(
    balanced: Balanced, settings: Settings, context: Context, monitor: Monitor | None, spent: float
) -> Choice:
    """`spent` seconds of any time budget are gone."""
    pairs = balanced.pairs
    task = task_for(replace(balanced.data, pairs=pairs), settings)
    task = replace(task, accelerated=context.device.type != "cpu")
    candidates = plan_candidates(settings, task)
    methods = [method for method, _ in candidates]
    context.checkpoint = open_checkpoint(balanced.data, pairs, settings, methods)
    if context.checkpoint.outdated:
        with seeded(context.seed):
            return salvage(context.checkpoint, pairs, settings, task)
    if settings.track_gap:
        monitor = _with_gap(monitor, pairs, methods[0], settings)
    screen = None
    if settings.validate and len(candidates) > 1:
        remedies = remedies_of(balanced.data, settings, tried_network=True)
        examine = cache(partial(examine_fold, balanced, settings, remedies))
        screen = Screen(examine, has_spikes(balanced))
    return train_candidates(candidates, pairs, settings, context, monitor, spent, screen)


def task_for(data: Dataset, settings: Settings) -> Task:
    task = replace(settings, cost=data.coordinates.cost).task(
        dim=data.dim,
        samples=sum(min(len(pair.x), len(pair.y)) for pair in data.pairs),
        pairs=len(data.pairs),
        condition_dim=data.conditions.width,
    )
    binned = any(pair.members for pair in data.pairs)
    return replace(task, periodic=data.conditions.periodic, binned=binned)


def train_candidates(
    candidates: Sequence[tuple[Method, float]],
    pairs: Sequence[Pair],
    settings: Settings,
    context: Context,
    monitor: Monitor | None,
    spent: float,
    screen: Screen | None = None,
) -> Choice:
    """`candidates` come with their shares of the time."""
    first, several = candidates[0][0], len(candidates) > 1
    scored = several or (first.recipe.early_stopping and first.recipe.steps > 0)
    hurried = settings.time is not None and first.task.dim > _WIDE
    counted = settings.steps_are_total and settings.steps is not None
    folds = []
    if needs_folds(pairs, settings, scored):
        several_folds = scored and settings.effort == "full" and not hurried and not counted
        folds = make_folds(pairs, settings.seed, several_folds)
    if not folds:
        budget = Clock(settings, context, 1.0, spent, first.task).budget(first, 1.0)
        outcome = train(first.name, first, pairs, budget, context, monitor=monitor)
        reason = "there are too few points to hold any out" if several else ""
        return Choice(first, outcome, reason=reason)

    keeps_fold = sets_aside(pairs, settings, scored)
    if counted:
        candidates, keeps_fold = share_steps(candidates, settings.steps or 0, keeps_fold)
    shares = [share if method.recipe.steps else 0.0 for method, share in candidates]
    refit_work = 0.0 if keeps_fold else max(shares)
    clock = Clock(settings, context, sum(shares) * len(folds) + refit_work, spent, first.task)
    methods = [method for method, _ in candidates]
    scorers = [_scorer(fold, pairs, methods) if scored else None for fold in folds]
    watcher = None if refit_work else monitor
    # A clock or a monitor serves one run at a time, and a GPU has nothing to gain.
    alone = any((settings.time, watcher, context.is_watched, context.device.type != "cpu"))
    alone |= not all(context.runs_beside_others(method) for method, _ in candidates)
    trials = Trials(folds, scorers, clock, context, watcher, several).run(
        [Trial(method) for method, _ in candidates], shares, 1 if alone else context.threads
    )

    best, reason = best_by_score(trials) if several else (trials[0], "")
    examination = None
    if screen is not None and not context.interrupted:
        best, reason = screen(best, reason, trials, folds[0])
        examination = screen.examine(folds[0], best.outcomes[0].model)
    method, outcome = best.method, best.outcomes[0]
    validation = Validation(folds[0], outcome.model, examination)
    choice = Choice(method, outcome, trials, reason, validation, len(folds))
    if method.recipe.steps and (not refit_work or context.interrupted or clock.is_short(method)):
        return choice
    try:
        final = _refit(best, pairs, clock, refit_work, context, monitor)
    except TrainingError:
        if not several:
            raise
        return choice  # the map of the first fold stands
    cut_short = context.interrupted and method.recipe.steps
    return choice if cut_short else replace(choice, outcome=final, refitted=True)


def _refit(
    best: Trial,
    pairs: Sequence[Pair],
    clock: Clock,
    work: float,
    context: Context,
    monitor: Monitor | None,
) -> Outcome:
    """Train the winner on all points, up to where it scored best."""
    method, outcome, until = best.method, best.outcomes[0], max(best.best_at, 1e-9)
    outset = outcome.outset if _is_near(outcome, method, until) else None
    budget = clock.budget(method, work, until, until * (1 - _REFIT_SHARE) * bool(outset))
    stage = f"{method.name}, all points"
    return train(stage, method, pairs, budget, context, monitor=monitor, outset=outset)


def _is_near(outcome: Outcome, method: Method, until: float) -> bool:
    """Whether a fold's own best weights are from about where all the folds' best lies."""
    if not (method.recipe.steps and method.recipe.early_stopping and outcome.checks):
        return False
    return 0.5 <= kept_check(outcome.checks).progress / until <= 1.25


def _scorer(fold: Fold, pairs: Sequence[Pair], methods: Sequence[Method]) -> Scorer:
    objective = methods[0].objective
    has_own = len(methods) == 1 and type(objective).held_out_terms is not Objective.held_out_terms
    return Scorer(
        fold.held_out,
        gaussian_model(fold.train),
        # The potential of a map that draws is that of the draws' mean, which misses the target.
        by_potential=all(m.outline.has_potential and not m.outline.can_draw for m in methods),
        # A tie favours long training and flexible networks, which few points cannot afford.
        ties=has_plenty(pairs),
        wholes=[pairs[place] for place in fold.places],
        cost=methods[0].task.cost,
        own_terms=objective.held_out_terms if has_own else None,
    )


def _with_gap(
    other: Monitor | None, pairs: Sequence[Pair], method: Method, settings: Settings
) -> Monitor:
    lam = method.objective.chosen_options().get("lam")
    tracker = GapTracker(pairs, _GAP_LAMBDA if lam is None else lam, settings.seed)
    return lambda model: tracker(model) | dict(other(model) if other else {})
