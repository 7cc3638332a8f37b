"""Checkpoints, from which a killed fit goes on as if it had never stopped."""

import threading
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic
from typing import Any

import torch
from torch import Tensor

from otmap._runtime.randomness import generator
from otmap.errors import FileError
from otmap.evaluation.score import Score
from otmap.interfaces.cost_map import bare
from otmap.interfaces.objective import Learner
from otmap.interfaces.recipe import MAIN_GROUP
from otmap.registry import describe
from otmap.training.stopping import Check
from otmap.training.trainer import Trainer
from otmap.transport.preconditioner import Preconditioner
from otmap.transport.tensor_file import FORMAT_VERSION, read_tensors, write_tensors

#: Seconds between checkpoints. A shorter fit writes none.
INTERVAL = 10.0
#: Earlier releases lack the last key. They did not detrend, nor validate if `diagnose=False`.
_FORMAT = {"format_version": FORMAT_VERSION, "validation_is_separate": True}
_PLAIN = ("seconds", "records", "finished", "history", "timing", "losses")


@dataclass
class Standing:
    """Where one run of the loop stands, apart from its trainer."""

    seconds: float = 0.0
    records: int = 0
    finished: bool = False
    checks: list[Check] = field(default_factory=list)
    #: The weights of the check that is kept.
    best: Learner | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    timing: dict[str, float] = field(
        default_factory=lambda: {"setup": 0.0, "plans": 0.0, "gradients": 0.0, "checks": 0.0}
    )
    losses: int = 0
    loss_total: Tensor | float = 0.0
    #: The sum and the count of each other figure since the last row of the history.
    figures: dict[str, Any] = field(default_factory=dict)

    def add_figures(self, figures: Mapping[str, Tensor | float]) -> None:
        for name, value in figures.items():
            total, count = self.figures.get(name, (0.0, 0))
            self.figures[name] = total + value, count + 1

    def take_mean_figures(self) -> dict[str, float]:
        figures, self.figures = self.figures, {}
        return {name: float(total) / count for name, (total, count) in figures.items()}

    def add_loss(self, loss: Tensor) -> None:
        self.losses += 1
        self.loss_total = self.loss_total + loss

    def take_mean_loss(self) -> float:
        mean = float(self.loss_total) / self.losses
        self.losses, self.loss_total = 0, 0.0
        return mean


def _of_group(key: str, group: str) -> str:
    return key if group == MAIN_GROUP else f"{key} of {group}"


def _load(learner: Learner, stored: dict[str, Tensor]) -> None:
    """A running estimate that an earlier release did not keep starts afresh."""
    state = learner.state_dict()
    fresh = {name: state[name] for name, _ in learner.named_buffers() if name in state}
    learner.load_state_dict(fresh | stored)


class Checkpoint:
    """One file for all the stages of a fit.

    `fingerprint` identifies everything that the result depends on, and `request` the part of that
    which the user chose. If only the rest differs, the file is `outdated`, unless it has the
    `earlier` fingerprint, of a fit that can go on all the same.
    """

    def __init__(
        self,
        path: Path | None,
        fingerprint: str = "",
        resume: bool = False,
        request: str = "",
        earlier: str = "",
    ) -> None:
        self.path, self._identity = path, {"fingerprint": fingerprint, "request": request}
        #: When each stage was last written. Stages may run side by side.
        self._written: dict[str, float] = {}
        self._opened = monotonic()
        self._lock = threading.RLock()
        self._tensors: dict[str, Tensor] = {}
        self.stages: dict[str, dict[str, Any]] = {}
        self.outdated = False
        if path is not None and resume and path.exists():
            self._tensors, header = read_tensors(path, "checkpoint")
            self.outdated = header.get("fingerprint") not in (fingerprint, earlier)
            # The first release recorded no request.
            if "stages" not in header or (
                self.outdated and header.get("request", request) != request
            ):
                raise self.foreign()
            self.stages = header["stages"]

    def foreign(self) -> FileError:
        return FileError(
            f"The checkpoint {self.path} was made with other data or settings. Repeat the first "
            "command exactly, or leave out --resume to start afresh."
        )

    def offer(self, stage: str, trainer: Trainer, standing: Standing, urgent: bool) -> None:
        """Called between batches; keeps a finished stage, and writes when it is time."""
        due = urgent or monotonic() - self._written.get(stage, self._opened) > INTERVAL
        if self.path is None or not (due or standing.finished):
            return
        with self._lock:
            self._keep(stage, trainer, standing)
            if due:
                header = {**_FORMAT, **self._identity, "stages": self.stages}
                write_tensors(self.path, self._tensors, header)
                self._written[stage] = monotonic()

    def preconditioner(self, stage: str) -> Preconditioner | None:
        """The one that the stage's weights belong to, which a later release may fit otherwise."""
        if not (stored := self.part(stage, "frame")):
            return None
        frame = Preconditioner(stored["matrix"].shape[1], len(stored["terms"]))
        frame.load_state_dict(stored)
        return frame

    def restore(self, stage: str, trainer: Trainer) -> Standing | None:
        if stage not in self.stages:
            return None
        stored = self.stages[stage]
        standing = Standing(**{name: stored[name] for name in _PLAIN})
        standing.loss_total, standing.figures = (
            stored["loss_total"],
            dict(stored.get("figures", {})),
        )
        deviations = self.part(stage, "deviations")
        standing.checks = [
            Check(progress, Score(value, error, deviations.get(str(number))))
            for number, (progress, value, error) in enumerate(stored["checks"])
        ]
        trainer.step = stored["step"]
        if best := self.part(stage, "best"):
            standing.best = trainer.snapshot()
            _load(standing.best, best)
        _load(trainer.learner, self.part(stage, "learner"))
        _load(trainer.averaged, self.part(stage, "averaged"))
        for name, each in trainer.optimizers.items():
            moments: dict[int, dict[str, Tensor]] = {}
            for entry, tensor in self.part(stage, _of_group("optimizer", name)).items():
                index, key = entry.split(".")
                moments.setdefault(int(index), {})[key] = tensor
            groups = stored[_of_group("groups", name)]
            each.optimizer.load_state_dict({"state": moments, "param_groups": groups})
        random = self.part(stage, "random")
        generator().set_state(random["cpu"])
        if trainer.device.type == "cuda" and "cuda" in random:
            torch.cuda.set_rng_state(random["cuda"], trainer.device)
        return standing

    def _keep(self, stage: str, trainer: Trainer, standing: Standing) -> None:
        parts = {
            "learner": trainer.learner.state_dict(),
            "averaged": trainer.averaged.state_dict(),
            "best": {} if standing.best is None else standing.best.state_dict(),
            "frame": trainer.preconditioner.state_dict(),
            "random": {"cpu": generator().get_state()},
            "deviations": {
                str(number): score.deviations
                for number, (_, score) in enumerate(standing.checks)
                if score.deviations is not None
            },
        }
        groups = {}
        for name, each in trainer.optimizers.items():
            # As the optimiser's `state_dict`, which would import torch's compiler for two seconds.
            places = {"params": list(range(len(each.weights)))}
            groups[_of_group("groups", name)] = [each.optimizer.param_groups[0] | places]
            moments = enumerate(each.optimizer.state.get(weight, {}) for weight in each.weights)
            flat = {f"{i}.{key}": tensor for i, own in moments for key, tensor in own.items()}
            parts[_of_group("optimizer", name)] = flat
        if trainer.device.type == "cuda":
            parts["random"]["cuda"] = torch.cuda.get_rng_state(trainer.device)
        for part, tensors in parts.items():
            for name, tensor in tensors.items():
                self._tensors[f"{stage}/{part}/{name}"] = tensor.detach().cpu().clone()
        self.stages[stage] = {name: copy(getattr(standing, name)) for name in _PLAIN} | {
            "step": trainer.step,
            "networks": [
                network and str(describe(bare(network), with_defaults=True))
                for network in (trainer.learner.map, trainer.learner.inverse)
            ],
            "checks": [(progress, score.value, score.error) for progress, score in standing.checks],
            **groups,
            "figures": {name: [float(total), n] for name, (total, n) in standing.figures.items()},
            "loss_total": float(standing.loss_total),
        }

    def part(self, stage: str, part: str) -> dict[str, Tensor]:
        prefix = f"{stage}/{part}/"
        return {
            name.removeprefix(prefix): tensor
            for name, tensor in list(self._tensors.items())
            if name.startswith(prefix)
        }
