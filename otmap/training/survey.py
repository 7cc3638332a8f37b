"""A fit's data with what is known of its populations, and the diagnosis of its maps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from otmap.errors import DataError
from otmap.evaluation.diagnosis import Setting, examine
from otmap.evaluation.strata import restratified
from otmap.evaluation.verdict import Remedies
from otmap.interfaces.batch import Pair
from otmap.samples.bounds import spikes
from otmap.samples.dataset import Dataset
from otmap.samples.populations.balancing import shared_part, stratified, take_censuses
from otmap.samples.populations.census import LEAST_OVERLAP, Census
from otmap.training.finishing import encoded, finished
from otmap.training.holdout import Fold
from otmap.training.selection import Choice, gaussian_model
from otmap.training.settings import Settings
from otmap.transport.diagnosis import Diagnosis
from otmap.transport.model import Model


class Survey:
    """`pairs` are what to train on: weighted to their shared mass, if the fit is unbalanced."""

    def __init__(self, data: Dataset, settings: Settings, choosing: bool) -> None:
        self._data, self._settings, self.pairs = data, settings, data.pairs
        self._choosing = choosing
        self._censuses: Sequence[Census] = ()
        self._examined: dict[Model, Callable[[Remedies], Diagnosis] | None] = {}
        if settings.unbalanced or settings.diagnose or choosing:
            self._censuses = take_censuses(
                data.census_pairs or data.pairs,
                data.label_names,
                settings.seed,
                settings.resolution,
                thorough=settings.unbalanced and settings.effort != "rough",
            )
            treat = shared_part if settings.unbalanced else stratified
            self.pairs = list(map(treat, data.pairs, self._censuses))

    @property
    def spiked(self) -> bool:
        """Whether every map's finish will give some columns the target's own distribution."""
        bounds = self._data.bounds
        return bounds is not None and any(
            spikes(column, ends.tolist())
            for pair in self.pairs
            for column, ends in zip(pair.y.numpy().T, encoded(bounds[0], self._data).T, strict=True)
        )

    @property
    def shapes(self) -> str:
        """Whether the sides' shared populations are alike, similar or unlike in shape."""
        if all(census.alike for census in self._censuses):
            return "alike"
        return "similar" if all(c.overlap >= LEAST_OVERLAP for c in self._censuses) else "unlike"

    def final_model(self, choice: Choice) -> Model:
        held_back = choice.witness is not None and not choice.refitted
        pairs = choice.witness[0].train if choice.witness and held_back else self.pairs
        return self._finished(choice.outcome.model, pairs, self._settings.inverse)

    def diagnose(
        self, fold: Fold, model: Model, remedies: Remedies | None = None
    ) -> Diagnosis | None:
        """On the fold's held-out part, or None if that is too small. `remedies` shape the words."""
        if model not in self._examined:
            self._examined[model] = self._examine(fold, model)
        worded = self._examined[model]
        return None if worded is None else worded(remedies or Remedies())

    def _examine(self, fold: Fold, model: Model) -> Callable[[Remedies], Diagnosis] | None:
        data, whole = self._data, self._finished(model, fold.train, inverse=False)
        setting = Setting(
            whole.unfinished,
            data.columns,
            [data.pairs[place] for place in fold.places],
            [self._censuses[place] for place in fold.places],
            self._settings.unbalanced,
        )
        gaussians = [gaussian_model(fold.train)] * len(fold.held_out)
        parts = [
            restratified(p, self.pairs[k])[0]
            for p, k in zip(fold.held_out, fold.places, strict=True)
        ]
        titles = [data.conditions.spell(pair.condition) for pair in fold.held_out]
        try:
            return examine(whole, gaussians, parts, titles, self._settings.seed, setting)
        except DataError:
            return None

    def populations(self) -> list[dict[str, Any]]:
        """Each population's shares, for the map's record."""
        return [
            {
                "condition": self._data.conditions.spell(pair.condition),
                "label": census.names[k] if k < len(census.names) else None,
                "source": float(census.shares[0, k]),
                "target": float(census.shares[1, k]),
                "counterpart": bool(census.has_counterpart[k]),
            }
            for pair, census in zip(self._data.pairs, self._censuses, strict=True)
            for k in (-census.shares.sum(0)).argsort()
        ]

    def _finished(self, model: Model, pairs: Sequence[Pair], inverse: bool) -> Model:
        censuses = self._censuses
        if not self._settings.unbalanced:
            # Among clusters, a point that is in none belongs to one that the fit never saw.
            clustered = all(getattr(pair, "strata", ()) for pair in self.pairs)
            guarded = (
                clustered
                and self._settings.diagnose
                and (self._choosing or model.network.trainable)
            )
            censuses = [replace(census, balanced=True) for census in censuses] if guarded else ()
        return finished(model, pairs, self._data, censuses, inverse)
