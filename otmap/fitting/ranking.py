"""Choose among trained candidates: by their held-out scores, and then by the standard metrics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from scipy.special import ndtr, ndtri

from otmap.errors import TrainingError
from otmap.evaluation.diagnosis import Examination
from otmap.evaluation.score import Score
from otmap.fitting.holdout import Fold
from otmap.fitting.trials import Trial
from otmap.training.stopping import MARGIN
from otmap.transport.model import Model


def best_by_score(trials: Sequence[Trial]) -> tuple[Trial, str]:
    """The first candidate, unless another beats it by more than the noise; and the reason."""
    scored = [(trial.score, trial) for trial in trials if trial.score is not None]
    if not scored:
        raise TrainingError(trials[0].failure)
    default_score, default = scored[0]
    # Each further candidate is one more chance of a lead that is only noise.
    margin = -ndtri(ndtr(-MARGIN) / max(1, len(scored) - 1))
    better = [
        (score, trial)
        for score, trial in scored
        if score.value + margin * (score.error_against(default_score) or score.error)
        < default_score.value - 1e-7
    ]
    if not better:
        return default, "nothing beat it on held-out points by more than their noise"
    lowest, leader = min(better, key=lambda entry: entry[0].value)

    def ties(score: Score, trial: Trial) -> bool:
        if trial is leader or trial.method.recipe.steps:
            return score.value - lowest.value <= MARGIN * score.error_against(lowest)
        # Unlike a network, a closed form may tie on few points too, for it has less to overfit.
        return score.value - lowest.value <= MARGIN * trial.error_against(leader)

    simplest_first = sorted(better, key=lambda entry: entry[1].method.recipe.steps > 0)
    score, best = next(entry for entry in simplest_first if ties(*entry))
    rank = "best" if best is leader else f"as well as {leader.method.name}, within the noise,"
    lead = (default_score.value - score.value) / max(score.error, 1e-12)
    return best, (
        f"it scored {rank} on held-out points, {lead:.0f} standard errors ahead of "
        f"{default.method.name}"
    )


@dataclass(frozen=True)
class Screen:
    """Tests candidates as they would be saved, since the score barely sees narrow columns."""

    #: It gives None if the fold holds out too few points.
    examine: Callable[[Fold, Model], Examination | None]
    #: Whether finishing gives every map the target's spikes.
    spikes: bool

    def __call__(
        self, best: Trial, reason: str, trials: Sequence[Trial], fold: Fold
    ) -> tuple[Trial, str]:
        def examined(trial: Trial) -> Examination | None:
            return self.examine(fold, trial.outcomes[0].model)

        if self.spikes and best is not trials[0] and not best.method.recipe.steps:
            # The score credits a closed-form map for spikes that the others will be given too.
            second, _ = best_by_score([trial for trial in trials if trial is not best])
            own, other = examined(best), examined(second)
            if own and other and other.standard["energy"].value <= own.standard["energy"].value:
                reason = f"with the target's spikes, it came closer than {best.method.name}"
                best = second
        return _soundest(best, reason, trials, examined)


def _soundest(
    best: Trial,
    reason: str,
    trials: Sequence[Trial],
    examined: Callable[[Trial], Examination | None],
) -> tuple[Trial, str]:
    """The best by its score, unless the metrics flag it and pass another."""
    if (first := examined(best)) is None or not first.flags:
        return best, reason
    scored = [(trial.score.value, trial) for trial in trials if trial.score and trial is not best]
    sound = None
    for _, trial in sorted(scored, key=lambda entry: entry[0]):
        if (other := examined(trial)) is not None:
            if not other.flags:
                return trial, f"it passed the held-out checks, which {best.method.name} did not"
            sound = sound or (trial if all(flag.about_samples for flag in other.flags) else None)
    if sound is None or all(flag.about_samples for flag in first.flags):
        return best, reason
    return sound, f"it reached the target, which {best.method.name} did not"
