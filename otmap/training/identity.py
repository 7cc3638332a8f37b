"""What tells one fit's checkpoint from another's."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from otmap.interfaces.batch import Pair
from otmap.interfaces.configurable import Configurable
from otmap.io.output.kinds import check_kind
from otmap.registry import describe
from otmap.samples.dataset import Dataset
from otmap.training.checkpoint import Checkpoint
from otmap.training.settings import Method, Settings

_CHOSEN = (
    *("objective", "solver", "arch", "preset", "inverse", "seed", "steps", "time"),
    *("batch_size", "learning_rate", "precondition", "diagnose", "unbalanced", "resolution"),
)


def open_checkpoint(
    data: Dataset, trained: Sequence[Pair], settings: Settings, methods: Sequence[Method]
) -> Checkpoint:
    """`trained` are the data's pairs as training will see them."""
    if settings.checkpoint is None:
        return Checkpoint(None)
    check_kind(Path(settings.checkpoint), "map")
    plans = [
        (m.name, m.recipe, m.solver and describe(m.solver), replace(m.task, paper={}), m.arch)
        for m in methods
    ]
    scored = len(methods) > 1 or methods[0].recipe.early_stopping
    chosen = [getattr(settings, name) for name in _CHOSEN]
    request = [str(describe(each) if isinstance(each, Configurable) else each) for each in chosen]
    return Checkpoint(
        Path(settings.checkpoint),
        _digest((plans, settings.seed, settings.diagnose), trained, "strata" * scored),
        settings.resume,
        _digest(request, data.pairs, "labels"),
    )


def _digest(settings: object, pairs: Sequence[Pair], marks: str) -> str:
    digest = hashlib.sha256(repr(settings).encode())
    for pair in pairs:
        for tensor in (pair.x, pair.y, pair.a, pair.b, pair.condition):
            digest.update(b"" if tensor is None else tensor.contiguous().numpy().data)
        for side in getattr(pair, marks, ()):
            digest.update(side.tobytes())
    return digest.hexdigest()
