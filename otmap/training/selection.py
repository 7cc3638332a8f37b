"""Train the candidates, stop each before it overfits, and keep the best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from scipy.special import ndtr, ndtri

from otmap.errors import TrainingError
from otmap.evaluation.score import Scorer
from otmap.evaluation.verdict import ABOUT_THE_SAMPLES
from otmap.interfaces.batch import Pair
from otmap.interfaces.map import Identity
from otmap.training.clock import Clock
from otmap.training.context import Context
from otmap.training.holdout import Fold, has_plenty, make_folds
from otmap.training.loop import Outcome, train
from otmap.training.precondition import fit_preconditioner
from otmap.training.settings import Method, Monitor, Settings
from otmap.training.stages import Stages
from otmap.training.stages import Trial as Trial
from otmap.training.stopping import MARGIN, kept_check
from otmap.transport.diagnosis import Diagnosis
from otmap.transport.model import Model

#: With more columns, a budget in seconds cannot pay for several folds.
_WIDE = 256
#: The final fit starts from the first fold's networks, and goes over this share of their schedule.
_REFIT_SHARE = 0.75


@dataclass
class Choice:
    method: Method
    outcome: Outcome
    trials: list[Trial] = field(default_factory=list)
    reason: str = ""
    #: A split, and the chosen method as trained without its held-out part.
    witness: tuple[Fold, Model] | None = None
    folds: int = 0
    refitted: bool = False


#: Diagnoses a model on a fold's held-out part; None if that is too small.
Judge = Callable[[Fold, Model], Diagnosis | None]


def select(
    candidates: Sequence[tuple[Method, float]],
    pairs: Sequence[Pair],
    settings: Settings,
    context: Context,
    monitor: Monitor | None,
    spent: float,
    judge: Judge | None = None,
    spiked: bool = False,
) -> Choice:
    """`candidates` come with their shares of the time, of which `spent` seconds are gone.

    `spiked` says that every map will be finished column by column.
    """
    first = candidates[0][0]
    several = len(candidates) > 1
    scored = several or (first.recipe.early_stopping and first.recipe.steps > 0)
    hurried = settings.time is not None and first.task.dim > _WIDE
    several_folds = scored and settings.effort == "full" and not hurried
    folds = []
    if scored or settings.diagnose:
        folds = make_folds(pairs, settings.seed, several_folds, settings.paired)
    if not folds:
        budget = Clock(settings, context, 1.0, spent, first.task).budget(first, 1.0)
        outcome = train(first.name, first, pairs, budget, context, monitor=monitor)
        reason = "there are too few points to hold any out" if several else ""
        return Choice(first, outcome, reason=reason)

    shares = [share if method.recipe.steps else 0.0 for method, share in candidates]
    plenty = has_plenty(pairs)
    refit_work = 0.0 if plenty or settings.effort == "rough" else max(shares)
    clock = Clock(settings, context, sum(shares) * len(folds) + refit_work, spent, first.task)
    by_potential = all(method.outline.has_potential for method, _ in candidates)
    # A tie favours long training and flexible networks, which few points cannot afford.
    scorers = [_scorer(fold, pairs, by_potential, plenty) if scored else None for fold in folds]
    trials = [Trial(method) for method, _ in candidates]
    watcher = None if refit_work else monitor
    # A clock, a monitor or a sampler serves one stage at a time, and a GPU has nothing to gain.
    alone = any((settings.time, watcher, context.supply, context.device.type != "cpu"))
    stages = Stages(folds, scorers, clock, context, watcher, several)
    trials = stages.run(trials, shares, 1 if alone else context.threads)

    best, reason = _choose(trials) if several else (trials[0], "")
    if several and judge is not None and not context.interrupted:
        if spiked and best is not trials[0] and not best.method.recipe.steps:
            best, reason = _rematched(best, reason, trials, partial(judge, folds[0]))
        best, reason = _vetted(best, reason, trials, partial(judge, folds[0]))
    method, outcome = best.method, best.outcomes[0]
    choice = Choice(method, outcome, trials, reason, (folds[0], outcome.model), len(folds))
    if not method.recipe.steps or (
        refit_work and not (context.interrupted or clock.is_short(method))
    ):
        until = max(best.best_at, 1e-9)
        outset = outcome.outset if _is_near(outcome, method, until) else None
        budget = clock.budget(method, refit_work, until, until * (1 - _REFIT_SHARE) * bool(outset))
        stage = f"{method.name}, all points"
        try:
            final = train(stage, method, pairs, budget, context, monitor=monitor, outset=outset)
        except TrainingError:
            if not several:
                raise
            return choice  # the map of the first fold stands
        if not (context.interrupted and method.recipe.steps):
            choice.outcome, choice.refitted = final, True
    return choice


def _is_near(outcome: Outcome, method: Method, until: float) -> bool:
    """Whether a fold's own best weights are from about where all the folds' best lies."""
    if not (method.recipe.steps and method.recipe.early_stopping and outcome.checks):
        return False
    return 0.5 <= kept_check(outcome.checks).progress / until <= 1.25


def gaussian_model(pairs: Sequence[Pair]) -> Model:
    return Model(fit_preconditioner(pairs), Identity(pairs[0].x.shape[1]), None)


def _scorer(fold: Fold, pairs: Sequence[Pair], by_potential: bool, ties: bool) -> Scorer:
    wholes = [pairs[place] for place in fold.places]
    return Scorer(fold.held_out, gaussian_model(fold.train), by_potential, ties, wholes)


def _choose(trials: Sequence[Trial]) -> tuple[Trial, str]:
    scored = [(trial.score, trial) for trial in trials if trial.score is not None]
    if not scored:
        raise TrainingError(trials[0].failure)
    default_score, default = scored[0]
    # Each further rival is one more chance of a lead that is only luck.
    margin = -ndtri(ndtr(-MARGIN) / max(1, len(scored) - 1))
    better = [
        (score, trial)
        for score, trial in scored
        if score.value + margin * score.error < default_score.value - 1e-7
    ]
    if not better:
        return default, "nothing beat it on held-out points by more than their noise"
    lowest, leader = min(better, key=lambda entry: entry[0].value)
    score, best = next(
        (score, trial)
        for score, trial in better
        if score.value - lowest.value <= MARGIN * score.error_against(lowest)
    )
    rank = "best" if best is leader else f"as well as {leader.method.name}, within the noise,"
    lead = (default_score.value - score.value) / max(score.error, 1e-12)
    return best, (
        f"it scored {rank} on held-out points, {lead:.0f} standard errors ahead of "
        f"{default.method.name}"
    )


def _rematched(
    best: Trial, reason: str, trials: Sequence[Trial], judge: Callable[[Model], Diagnosis | None]
) -> tuple[Trial, str]:
    """The score credits an estimator for spikes that the finish gives its rivals too."""
    rival, _ = _choose([trial for trial in trials if trial is not best])
    own, other = (judge(trial.outcomes[0].model) for trial in (best, rival))
    if own is None or other is None or own.energy_distance < other.energy_distance:
        return best, reason
    return rival, f"with the target's spikes, it came closer than {best.method.name}"


def _vetted(
    best: Trial, reason: str, trials: Sequence[Trial], judge: Callable[[Model], Diagnosis | None]
) -> tuple[Trial, str]:
    """The best by its score, unless the diagnosis rejects it and passes another."""
    first = judge(best.outcomes[0].model)
    if first is None or first.passed:
        return best, reason
    scored = [(trial.score.value, trial) for trial in trials if trial.score and trial is not best]
    sound = None
    for _, trial in sorted(scored, key=lambda entry: entry[0]):
        if (other := judge(trial.outcomes[0].model)) is not None:
            if other.passed:
                return trial, f"it passed the diagnosis, which {best.method.name} did not"
            sound = sound or (trial if ABOUT_THE_SAMPLES.issuperset(other.flags) else None)
    if sound is None or ABOUT_THE_SAMPLES.issuperset(first.flags):
        return best, reason
    return sound, f"it reached the target, which {best.method.name} did not"
