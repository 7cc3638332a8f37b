"""The best map in a checkpoint that this version of otmap cannot go on from."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

from otmap.errors import OtmapError, OtmapWarning
from otmap.evaluation.score import Scorer
from otmap.fitting.choice import Choice, Validation
from otmap.fitting.holdout import make_folds, needs_folds
from otmap.interfaces.batch import Pair
from otmap.interfaces.map import Identity, Map
from otmap.interfaces.objective import Learner
from otmap.interfaces.recipe import Task
from otmap.training.checkpoint import Checkpoint
from otmap.training.loop import Outcome
from otmap.training.precondition import fit_preconditioner, recentre
from otmap.training.settings import Method, Settings, plan_method
from otmap.training.stopping import MARGIN
from otmap.transport.model import Model
from otmap.transport.preconditioner import Preconditioner

_STAGE = re.compile(r"(?P<objective>.*?)(, fold (?P<fold>\d+) of \d+|(?P<all>, all points))?")


def salvage(
    checkpoint: Checkpoint, pairs: Sequence[Pair], settings: Settings, task: Task
) -> Choice:
    """The stage that got furthest, or scored best, as a map. Nothing is trained."""
    stage = min(checkpoint.stages, key=lambda name: _rank(name, checkpoint.stages[name]))
    stored, named = checkpoint.stages[stage], _STAGE.fullmatch(stage)
    assert named is not None
    held_out = not named["all"] and needs_folds(pairs, settings, bool(stored["checks"]))
    folds = make_folds(pairs, settings.seed, True) if held_out else []
    try:
        fold = folds[int(named["fold"] or 1) - 1] if folds else None
        train = pairs if fold is None else fold.train
        own = settings.objective if named["objective"] == settings.name else named["objective"]
        method = plan_method(own, settings, task)
        model = _rebuilt(checkpoint, stage, method, train)
    except (OtmapError, RuntimeError, IndexError) as error:
        raise checkpoint.foreign() from error
    if "networks" not in stored and not _suits(model, pairs):
        raise checkpoint.foreign()
    warnings.warn(
        f"{checkpoint.path} comes from another version of otmap or of a plugin, and cannot be "
        f"resumed exactly. This is the best map that it holds ({stage}, {stored['step']:,} steps). "
        "Leave out --resume for a complete fit.",
        OtmapWarning,
        stacklevel=4,
    )
    outcome = Outcome(model, stored["step"], [], stored["history"], stored["timing"])
    return Choice(method, outcome, validation=None if fold is None else Validation(fold, model))


def _rank(stage: str, stored: dict[str, Any]) -> tuple[bool, float, int]:
    is_final = stored["finished"] and stage.endswith(", all points")
    score = min((value for _, value, _ in stored["checks"]), default=float("inf"))
    return not is_final, score, -stored["step"]


def _rebuilt(checkpoint: Checkpoint, stage: str, method: Method, train: Sequence[Pair]) -> Model:
    """The first release stored only weights, so the rest is made again from the data."""
    learner = Learner(method.new_network(), method.task, method.solver)
    method.objective.build(learner)
    if (specs := checkpoint.stages[stage].get("networks")) and not isinstance(method.arch, Map):
        learner.map, learner.inverse = (spec and learner.new_map(spec) for spec in specs)
    weights = checkpoint.part(stage, "best") or checkpoint.part(stage, "averaged")
    if learner.load_state_dict(weights, strict=False).missing_keys:
        raise RuntimeError("weights are missing")
    frame = Preconditioner(method.task.dim)
    if stored := checkpoint.preconditioner(stage):
        frame = stored
    elif method.recipe.precondition:
        frame = fit_preconditioner(train, method.recipe.shrinkage, method.recipe.centre_on_spikes)
    model = Model(frame, learner.map, learner.inverse).requires_grad_(False).eval()
    return recentre(model, train) if method.recipe.precondition else model


def _suits(model: Model, pairs: Sequence[Pair]) -> bool:
    """Weights from other data would do clearly worse on these than no network at all."""
    plain = Model(model.preconditioner, Identity(model.network.dim), None)
    score = Scorer(pairs, plain, by_potential=False)(model)
    return score.value <= MARGIN * score.error
