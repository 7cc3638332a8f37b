"""Run the standard metrics on a model that was trained without a fold's held-out points."""

from otmap.errors import DataError
from otmap.evaluation.diagnosis import Background, Examination, examine
from otmap.evaluation.strata import restratified
from otmap.fitting.balancing import Balanced
from otmap.fitting.finishing import finished
from otmap.fitting.holdout import Fold
from otmap.interfaces.metric import Remedies
from otmap.samples.components import component_names
from otmap.training.precondition import gaussian_model
from otmap.training.settings import Settings
from otmap.transport.model import Model


def examine_fold(
    balanced: Balanced, settings: Settings, remedies: Remedies, fold: Fold, model: Model
) -> Examination | None:
    """None if the fold holds out too few points."""
    data, places = balanced.data, fold.places
    model = finished(model, fold.train, balanced, settings, inverse=False)
    background = Background(
        model.unfinished,
        data.columns if data.wide is None else component_names(data.dim),
        data.label_names,
        [data.pairs[place] for place in places],
        [balanced.balances[place] for place in places if balanced.balances],
        settings.unbalanced,
        balanced.settings,
        remedies,
        data.coordinates.cost,
        model.can_draw(),
    )
    held_out = [
        restratified(pair, balanced.pairs[place])[0]
        for pair, place in zip(fold.held_out, places, strict=True)
    ]
    gaussians = [gaussian_model(fold.train)] * len(places)
    conditions = [data.conditions.spell(pair.condition) for pair in held_out]
    try:
        return examine(
            model.pushforward(settings.seed), gaussians, held_out, conditions, background
        )
    except DataError:
        return None
