"""One run of a suite, and the record of how it went."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

AXES = ("problem", "objective", "arch", "solver", "device", "seed")

#: Plain JSON. `status` is ok, failed, timeout, crashed, skipped or missing; `reason` says why.
Record = dict[str, Any]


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

    @property
    def key(self) -> str:
        """Changes with anything that could change the result."""
        if self.stored_key:
            return self.stored_key
        identity = self.arguments() | {"code": self.code}
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:24]

    def axes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in AXES}

    def arguments(self) -> dict[str, Any]:
        """The call to `otmap.run`."""
        return self.axes() | self.terms

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    def __str__(self) -> str:
        method = " ".join(filter(None, (self.objective, self.arch, self.solver)))
        return f"{method} on {self.problem}, seed {self.seed}, {self.device}"


def failure(status: str, reason: str, worker: str = "") -> Record:
    return {"status": status, "reason": reason, "worker": worker}


@dataclass(frozen=True)
class Job:
    """Other work for the same workers: one of otmap's functions, from plain JSON to a record."""

    #: As "module:name".
    function: str
    #: Called only once a worker is free, so that waiting jobs hold no data.
    payload: Callable[[], Any]
    name: str = ""
    terms: dict[str, Any] = field(default_factory=lambda: {"threads": 1})

    def to_json(self) -> str:
        return json.dumps({"function": self.function, "payload": self.payload()})


def from_json(request: dict[str, Any]) -> Cell | Job:
    if "function" in request:
        return Job(request["function"], lambda: request["payload"])
    return Cell(**request)
