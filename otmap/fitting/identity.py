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
from otmap.transport.tensor_file import read_tensors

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
    scored = len(methods) > 1 or methods[0].recipe.early_stopping
    chosen = [getattr(settings, name) for name in _CHOSEN]
    # Later settings count only where they matter, so that earlier checkpoints keep their digests.
    later: list[object] = [settings.validate] * (settings.validate != settings.diagnose)
    chosen += [*later, *filter(None, [settings.balancer, settings.same_arch])]
    cost = data.coordinates.cost
    later += [describe(cost)] * (not cost.quadratic)
    chosen += [describe(cost)] * (not cost.quadratic)
    groups = [list(method.recipe.groups) for method in methods if method.recipe.groups]
    later += [method.recipe.plan_size for method in methods if method.recipe.plan_size]
    later += ["centred on spikes" for method in methods if method.recipe.centre_on_spikes]
    request = [str(describe(each) if isinstance(each, Configurable) else each) for each in chosen]

    def fingerprint(**changed: float) -> str:
        plans = [
            (
                *(m.name, m.recipe.override(**changed), m.solver and describe(m.solver)),
                *(replace(m.task, paper={}), m.arch),
            )
            for m in methods
        ]
        whole = plans, settings.seed, settings.diagnose, *later, *groups
        return _digest(whole, trained, "strata" * scored)

    return Checkpoint(
        Path(settings.checkpoint),
        fingerprint(),
        settings.resume,
        _digest(request, data.pairs, "labels"),
        # The optimiser's state holds its weight decay, so a fit that began with none goes on so.
        fingerprint(weight_decay=0.0),
    )


def as_begun(settings: Settings) -> Settings:
    """A fit that an earlier release began goes on with the points that it trained on."""
    path = settings.checkpoint
    if not (settings.resume and path and Path(path).exists()):
        return settings
    if "validation_is_separate" in read_tensors(path, "checkpoint")[1]:
        return settings
    return replace(settings, validate=settings.validate and settings.diagnose, detrend=False)


def _digest(settings: object, pairs: Sequence[Pair], marks: str) -> str:
    digest = hashlib.sha256(repr(settings).encode())
    for pair in pairs:
        for tensor in (pair.x, pair.y, pair.a, pair.b, pair.condition):
            digest.update(b"" if tensor is None else tensor.contiguous().numpy().data)
        for side in getattr(pair, marks, ()):
            digest.update(side.tobytes())
    return digest.hexdigest()
