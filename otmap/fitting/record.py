"""Describe a finished fit: in its provenance for later calls, and in `info` for people."""

from dataclasses import asdict
from typing import Any

from otmap.fitting.balancing import Balanced
from otmap.fitting.choice import Choice
from otmap.interfaces.cost_map import bare
from otmap.interfaces.metric import Remedies
from otmap.registry import create, describe
from otmap.samples.dataset import Dataset
from otmap.training.settings import Settings
from otmap.transport.provenance import Provenance
from otmap.transport.transport_map import TransportMap


def remedies_of(data: Dataset, settings: Settings, tried_network: bool) -> Remedies:
    flat = data.coordinates.cost.flat
    return Remedies(
        network=not tried_network,
        longer=tried_network and (settings.time is not None or settings.steps is not None),
        bounds=not data.is_bounded and flat,
        scale=data.coordinates.scaling == "none" and flat,
        transform=data.coordinates.transform.name == "none" and flat,
    )


def provenance_of(choice: Choice, balanced: Balanced, settings: Settings) -> Provenance:
    recipe = choice.method.recipe
    return Provenance(
        unbalanced=bool(settings.unbalanced),
        balancer=str(describe(create("balancer", settings.balancer)))
        if settings.balancer
        else None,
        resolution=float(settings.resolution),
        holds_gaussian_map=bool(recipe.precondition and recipe.shrinkage != 1),
        remedies=remedies_of(balanced.data, settings, bool(choice.outcome.steps or choice.reason)),
        source_units=tuple(balanced.data.units.takes),
        target_units=tuple(balanced.data.units.gives),
    )


def record_of(
    transport: TransportMap, choice: Choice, balanced: Balanced, settings: Settings
) -> dict[str, Any]:
    """The map's `info`, but for what only the end of the fit can tell."""
    method, outcome, data = choice.method, choice.outcome, balanced.data
    runs = [run for trial in choice.trials for run in trial.outcomes if run is not outcome]
    info: dict[str, Any] = {
        "objective": method.name,
        "arch": str(describe(bare(transport.model.learnt.network))),
        "solver": method.solver and str(describe(method.solver)),
        "cost": str(describe(transport.cost)),
        "preset": settings.preset,
        "seed": int(settings.seed),
        "steps": outcome.steps,
        "recipe": {k: v for k, v in asdict(method.recipe).items() if isinstance(v, int | float)},
        "source_rows": sum(len(pair.x) for pair in data.pairs),
        "target_rows": sum(len(pair.y) for pair in data.pairs),
        "timing": {k: sum(run.timing[k] for run in (*runs, outcome)) for k in outcome.timing},
        "history": outcome.history,
        "refitted": choice.refitted,
        "hurried": settings.time is not None or settings.steps is not None,
        "resolution": float(settings.resolution),
        "bounded": data.is_bounded,
    }
    if settings.unbalanced:
        info["populations"] = [
            {"condition": data.conditions.spell(pair.condition), **asdict(population)}
            for pair, balance in zip(data.pairs, balanced.balances, strict=True)
            for population in balance.populations
        ]
    if settings.balancer is not None:
        info["balancer"] = transport.provenance.balancer
    if data.wide is not None:
        info["components"] = data.dim
    if data.left_alone:
        info["left_alone"] = data.left_alone
    if choice.reason:
        tried = [trial.to_json() for trial in choice.trials]
        info["selection"] = {"tried": tried, "folds": choice.folds, "reason": choice.reason}
    if transport.diagnosis is not None:
        info["diagnosis"] = transport.diagnosis.to_json()
    return info
