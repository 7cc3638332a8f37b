"""What all the stages of one fit share: device, seed, progress bar, checkpoint and Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter
from types import FrameType
from typing import Any

import torch

from otmap._runtime.progress import ProgressBar as ProgressBar
from otmap._runtime.randomness import generator
from otmap.training.batches import Matchings, Supply
from otmap.training.checkpoint import Checkpoint
from otmap.training.settings import Method, Monitor
from otmap.training.watching import Callback


@dataclass
class Context:
    device: torch.device
    seed: int
    threads: int
    progress: ProgressBar
    checkpoint: Checkpoint
    interrupted: bool = False
    #: Seconds spent on monitors and on compiling a solver, which count against no budget.
    off_the_clock: float = 0.0
    #: The stages that are running. While they fill the cores, none spreads its batches.
    stages: set[str] = field(default_factory=set)
    matchings: Matchings = field(default_factory=Matchings)
    supply: Supply | None = None
    callback: Callback | None = None
    #: The callback has asked for the end. The fit is then `interrupted` too.
    stopped: bool = False
    #: Measures the map from time to time, for the rows of `curve`.
    measure: Monitor | None = None
    curve: list[dict[str, Any]] = field(default_factory=list)
    #: When the fit began, and the steps that each stage has taken.
    started: float = field(default_factory=perf_counter)
    steps: dict[str, int] = field(default_factory=dict)

    @property
    def is_watched(self) -> bool:
        """Then stages run one at a time, since the clock stops for all of them at once."""
        return self.callback is not None or self.measure is not None

    def work_so_far(self) -> dict[str, Any]:
        return {"step": sum(self.steps.values()), "seconds": self.now() - self.started}

    @contextmanager
    def clock_stopped(self) -> Iterator[None]:
        """For watching, which must use up neither the budget nor the run's random numbers."""
        paused, state = perf_counter(), generator().get_state()
        try:
            yield
        finally:
            generator().set_state(state)
            self.off_the_clock += perf_counter() - paused

    def runs_beside_others(self, method: Method) -> bool:
        """Whether it leaves torch's global generator alone. A user's sampler may not."""
        return self.supply is None and not method.uses_global_generator

    def has_idle_cores(self) -> bool:
        return len(self.stages) < self.threads

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.stages.add(name)
        try:
            yield
        finally:
            self.stages.discard(name)

    @contextmanager
    def waiting(self, name: str) -> Iterator[None]:
        """Leave a stage's core to the others."""
        self.stages.discard(name)
        try:
            yield
        finally:
            self.stages.add(name)

    def now(self) -> float:
        """The clock that budgets run on."""
        return perf_counter() - self.off_the_clock

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show the bar. A first Ctrl-C ends training after its step; a second one aborts."""
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, self._on_interrupt)
        try:
            with self.progress.shown():
                yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _on_interrupt(self, number: int, frame: FrameType | None) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True
