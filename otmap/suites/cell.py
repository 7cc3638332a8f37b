"""One run of a suite, and the record of how it went."""

import hashlib
import json
import pickle
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from otmap.execution.dispatcher import Dispatcher
from otmap.execution.jobs import Job
from otmap.execution.jobs import Record as Record
from otmap.execution.jobs import failure as failure

AXES = ("problem", "objective", "arch", "solver", "device", "seed")


@dataclass(frozen=True)
class Cell:
    """`arch` and `solver` are None where the objective chooses, or has no use for one."""

    problem: str
    objective: str
    arch: str | None
    solver: str | None
    device: str
    seed: int
    terms: dict[str, Any] = field(default_factory=dict)
    picture: bool = False
    #: A digest of the source files that decide the result.
    code: str = ""
    #: Why the cell cannot run; empty when it can.
    skip: str = ""
    #: The key of a cell that was read from a folder, where its code is not known.
    stored_key: str = ""
    #: The options whose values tuning chooses.
    tuned: tuple[str, ...] = ()
    #: Pickled arguments of `run` that no spec can stand for, such as a class from a notebook.
    instances: Mapping[str, bytes] = field(default_factory=dict, repr=False)

    @cached_property
    def key(self) -> str:
        """Changes with anything that could change the result."""
        if self.stored_key:
            return self.stored_key
        pickles = hashlib.sha256(b"".join(self.instances.values())).hexdigest()
        identity = self.arguments() | {"code": self.code, "tuned": self.tuned, "pickles": pickles}
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:24]

    def axes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in AXES}

    def arguments(self) -> dict[str, Any]:
        """The call to `otmap.run`, as plain JSON."""
        return self.axes() | self.terms

    def call(self) -> dict[str, Any]:
        """The same, with any instances in the place of their names."""
        return self.arguments() | {name: pickle.loads(own) for name, own in self.instances.items()}

    def to_json(self) -> str:
        return json.dumps(asdict(self) | {"instances": {}})

    def job(self) -> Job:
        limits = self.terms["threads"], self.terms.get("time", 0)
        return Job("otmap.suites.execute:run_cell", lambda: self, self.key, *limits)

    def __str__(self) -> str:
        method = " ".join(filter(None, (self.objective, self.arch, self.solver)))
        method += "".join(
            f", {name}={self.terms[name]}" for name in self.tuned if name in self.terms
        )
        return f"{method} on {self.problem}, seed {self.seed}, {self.device}"


def run_cells(
    cells: Sequence[Cell], dispatcher: Dispatcher
) -> Generator[tuple[Cell, Record], None, None]:
    """Yield each cell with its record, as it ends."""
    by_key = {cell.key: cell for cell in cells}
    with closing(dispatcher.run([cell.job() for cell in cells])) as outcomes:
        for job, record in outcomes:
            yield by_key[job.name], record
