"""What tells one fit's checkpoint from another's."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from otmap.interfaces.configurable import Configurable
from otmap.registry import describe
from otmap.samples.dataset import Dataset
from otmap.training.checkpoint import Checkpoint
from otmap.training.settings import Method, Settings

_CHOSEN = (
    *("objective", "solver", "arch", "preset", "inverse", "seed", "steps", "time"),
    *("batch_size", "learning_rate", "precondition", "diagnose"),
)


def open_checkpoint(data: Dataset, settings: Settings, methods: Sequence[Method]) -> Checkpoint:
    if settings.checkpoint is None:
        return Checkpoint(None)
    plans = [
        (m.name, m.recipe, m.solver and describe(m.solver), replace(m.task, paper={}), m.arch)
        for m in methods
    ]
    chosen = [getattr(settings, name) for name in _CHOSEN]
    request = [str(describe(each) if isinstance(each, Configurable) else each) for each in chosen]
    return Checkpoint(
        Path(settings.checkpoint),
        _digest((plans, settings.seed, settings.diagnose), data),
        settings.resume,
        _digest(request, data),
    )


def _digest(settings: object, data: Dataset) -> str:
    digest = hashlib.sha256(repr(settings).encode())
    for pair in data.pairs:
        for tensor in (pair.x, pair.y, pair.a, pair.b, pair.condition):
            digest.update(b"" if tensor is None else tensor.contiguous().numpy().data)
    return digest.hexdigest()
