"""The fifth stage: test the chosen method on held-out points. The map is complete by now."""

from otmap.fitting.balancing import Balanced
from otmap.fitting.choice import Choice
from otmap.fitting.examining import examine_fold
from otmap.fitting.finishing import finished
from otmap.fitting.record import provenance_of
from otmap.fitting.widening import examined_in_all_columns
from otmap.training.settings import Settings
from otmap.transport.diagnosis import Diagnosis


def diagnose(choice: Choice, balanced: Balanced, settings: Settings) -> Diagnosis | None:
    """None if no diagnosis is wanted, or too few points could be held out."""
    if not settings.diagnose or (validation := choice.validation) is None:
        return None
    remedies = provenance_of(choice, balanced, settings).remedies
    examination = validation.examination or examine_fold(
        balanced, settings, remedies, validation.fold, validation.model
    )
    if examination is not None and (data := balanced.data).wide is not None:
        fold = validation.fold
        inner = finished(validation.model, fold.train, balanced, settings, inverse=False)
        examination = examined_in_all_columns(examination, inner, fold, data)
    return None if examination is None else examination.diagnosis(settings.metrics)
