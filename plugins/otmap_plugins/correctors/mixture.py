"""The corrector `mixture`: from the joint mixture to a map for each batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from otmap import Cells, Correction, Corrector, Experiment, Population
from otmap_plugins.maps.local_affine import LocalAffine
from otmap_plugins.mixture.components import FREEDOM
from otmap_plugins.mixture.em import JointMixture, batch_weights
from otmap_plugins.mixture.fitting import Fit, fit_mixture
from otmap_plugins.mixture.moves import Free, Moves, Observed, improved
from otmap_plugins.mixture.populations import Populations, have_counterparts
from otmap_plugins.mixture.sample import Sample, label_names, powers, tails
from otmap_plugins.mixture.view import View

#: The cells of each of B batches that the model is fitted on are this many over the root of B.
_ROWS = 8000
_COLUMN_STEPS = 8


@dataclass(frozen=True)
class MixtureCorrection(Correction):
    #: The batches that one component for each population describes, so that no more is left to do.
    explained: frozenset[str] = frozenset()


class MixtureCorrector(Corrector):
    """Moves each batch's components onto those of one mixture that all batches share."""

    takes_covariates = True
    uses_global_generator = False

    def correct(self, experiment: Experiment) -> MixtureCorrection:
        return replace(self._joined(experiment, list(experiment.batches)), method="mixture")

    def _joined(self, experiment: Experiment, names: Sequence[str]) -> MixtureCorrection:
        if len(names) == 1:
            return MixtureCorrection({names[0]: LocalAffine(experiment.dim)})
        settings, rows = experiment.settings, int(_ROWS / len(names) ** 0.5)
        batches = [experiment.cells(name, rows) for name in names]
        labels = label_names(batches)
        view, (model, simple) = _fitted(batches, settings.seed)
        populations = Populations.of(model, settings.resolution)
        if len(groups := _groups(populations, experiment)) > 1:
            parts = [self._joined(experiment, [names[b] for b in group]) for group in groups]
            return MixtureCorrection(
                {name: each for part in parts for name, each in part.maps.items()},
                {name: each for part in parts for name, each in part.populations.items()},
                explained=frozenset().union(*(part.explained for part in parts)),
            )
        weights = batch_weights(model.samples)
        if experiment.reference in names:
            weights = np.array([float(name == experiment.reference) for name in names])
        weights /= weights.sum()
        if view.is_projection:
            changes = _to_meeting_place(*_column_changes(model, batches), weights)
            moved = [c.at(g * c.points + o) for c, g, o in zip(batches, *changes, strict=True)]
            view, (model, simple) = _fitted(moved, settings.seed)
            populations = Populations.of(model, settings.resolution)
        else:
            changes = np.ones((len(names), 1, experiment.dim)), np.zeros((len(names), 1, 1))
        maps = _maps(populations, view, changes, weights)
        tables = [_table(populations, b, labels) for b in range(len(names))]
        return MixtureCorrection(
            dict(zip(names, maps, strict=True)),
            dict(zip(names, tables, strict=True)),
            explained=frozenset(names if simple else ()),
        )


def _fitted(batches: Sequence[Cells], seed: int) -> tuple[View, Fit]:
    view = View.of([cells.points for cells in batches])
    return view, fit_mixture(Sample.of_batches(batches, view), seed)


def _groups(populations: Populations, experiment: Experiment) -> list[np.ndarray]:
    """Batches that have nothing in common with the rest are corrected apart from them."""
    samples = populations.model.samples
    if experiment.has_controls or not experiment.settings.unbalanced:
        return [np.arange(len(samples))]
    group = np.arange(len(samples))
    for b, c in combinations(range(len(samples)), 2):
        if group[b] != group[c] and (
            np.intersect1d(samples[b].labels, samples[c].labels).max(initial=-1) >= 0
            or populations.can_be_joined(b, c)
        ):
            group[group == group[c]] = group[b]
    return [np.flatnonzero(group == each) for each in np.unique(group)]


def _column_changes(model: JointMixture, batches: Sequence[Cells]) -> tuple[np.ndarray, np.ndarray]:
    """Each batch's global change of every column, for a model of their principal components."""
    centre = np.mean([cells.points.mean(0) for cells in batches], 0)
    spread = np.sqrt(np.mean([cells.points.var(0) for cells in batches], 0))
    spread[spread <= 1e-9 * np.abs(centre)] = np.inf
    dim, parts, sums = len(centre), [], []
    for cells, counts, members in zip(batches, model.counts, model.memberships, strict=True):
        joint = np.hstack([(cells.points - centre) / spread, cells.covariates]).astype(np.float32)
        means = members @ joint / counts[:, None]
        scatter = (members @ joint**2 - counts[:, None] * means**2)[:, :dim]
        products = (members[:, None] * joint[:, dim:].T) @ joint
        products = products - (counts[:, None] * means[:, dim:])[:, :, None] * means[:, None]
        parts.append((counts, means, scatter, products))
        sums.append(powers(joint[:, :dim]))
    seen = Observed.adjusted(*map(np.array, zip(*parts, strict=True)))
    seen = replace(seen, tails=tails(sums))
    moves = Moves.started(np.ones(len(batches)), np.zeros((len(batches), dim)))
    for _ in range(_COLUMN_STEPS):
        moves = improved(moves, seen, batch_weights(model.samples), Free(local_offsets=False))
    gains = np.exp(moves.log_gain)
    return gains, moves.offset * np.nan_to_num(spread, posinf=0) + (1 - gains) * centre


def _to_meeting_place(
    gains: np.ndarray, offsets: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Changes that go on to the weighted mean of a point's places in all the batches."""
    back, start = (np.tensordot(weights, each, 1) for each in (1 / gains, offsets / gains))
    return back * gains, back * offsets - start


def _maps(
    populations: Populations, view: View, first: tuple[np.ndarray, ...], weights: np.ndarray
) -> list[LocalAffine]:
    """`first` holds the gains and offsets that were applied before the model was fitted."""
    model, maps = populations.model, []
    moves, axes = model.moves, view.basis.shape[1]
    gains, offsets = _to_meeting_place(moves.gains, moves.offsets, weights)
    slopes = _to_meeting_place(np.exp(moves.log_gain), moves.offset, weights)[0] - 1
    if view.is_projection:
        slopes = 0 * slopes
    for b, sample in enumerate(model.samples):
        own = model.components.marginal(slice(axes)).before(moves.gains[b], moves.offsets[b])
        whitening = np.linalg.cholesky(own.precisions)
        means = np.einsum("kj,kji->ki", own.means, whitening)
        nearest = np.square(sample.points[:500] @ whitening - means[:, None]).sum(2).min(0)
        # The global gain is taken out of the local changes, since it holds outside their range too.
        slope = (view.basis * view.lift.T) @ slopes[b, 0]
        gain, offset = first[0][b, 0], first[1][b, 0]
        maps.append(
            LocalAffine.of(
                FREEDOM,
                gain=gain * (1 + slope),
                offset=offset * (1 + slope) - slope * view.centre,
                centre=(view.centre - offset) / gain,
                basis=gain[:, None] * view.basis,
                lift=view.lift,
                box=np.array([sample.points.min(0), sample.points.max(0)]),
                whitening=whitening.swapaxes(0, 1),
                means=means,
                log_weights=own.log_peaks + np.log(model.shares[b] + 1e-9),
                gains=gains[b] - 1 - slopes[b],
                offsets=offsets[b],
                shared=populations.belongs @ _shared(populations, b),
                fringe=np.array([2, 4]) * max(np.quantile(nearest, 0.99), 2 * axes + 10),
            )
        )
    return maps


def _sides(populations: Populations, batch: int) -> tuple[np.ndarray, np.ndarray]:
    """The populations' counts in a batch, and in all the others."""
    own = populations.counts[batch]
    return own, (populations.counts.sum(0) - own).clip(min=1e-9)


def _shared(populations: Populations, batch: int) -> np.ndarray:
    own, others = _sides(populations, batch)
    matched = have_counterparts(own, others)
    ratio = np.minimum(1, others / others.sum() / (own / own.sum()))
    return np.column_stack([ratio * matched, matched])


def _table(populations: Populations, batch: int, labels: np.ndarray) -> list[Population]:
    own, others = _sides(populations, batch)
    rows = zip(
        populations.labels,
        own / own.sum(),
        others / others.sum(),
        have_counterparts(own, others),
        strict=True,
    )
    return [
        Population(str(labels[k]) if k >= 0 else None, float(p), float(q), bool(matched))
        for k, p, q, matched in rows
    ]
