"""A unit of work that can run in this process, in a worker process or on Dask."""

import pickle
import traceback
from collections.abc import Callable, Generator
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from otmap.errors import OtmapError, require

#: `status` is ok, failed, timeout, crashed, skipped or missing, and `reason` says why.
Record = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """A call of one of otmap's functions, which takes a payload and a worker's name."""

    #: As "module:name". It returns a `Record`.
    function: str
    #: Called only once a worker is free, so that waiting jobs hold no data.
    payload: Callable[[], Any]
    name: str = ""
    threads: int = 1
    #: The time that the job is meant to take, which does not count toward a timeout.
    seconds: float = 0.0

    def request(self) -> "Request":
        return Request(self.function, pickle.dumps(self.payload()), self.threads, self.seconds)


@dataclass(frozen=True)
class Request:
    """A job on its way to another process."""

    function: str
    payload: bytes
    threads: int
    seconds: float


#: Each job with its record, in the order in which they end.
Outcomes = Generator[tuple[Job, Record], None, None]


def find_function(name: str) -> Callable[[Any, str], Record]:
    module, attribute = name.split(":")
    require(module.startswith("otmap."), f"A worker does not run {name}.")
    return getattr(import_module(module), attribute)


def failure(status: str, reason: str, worker: str = "") -> Record:
    return {"status": status, "reason": reason, "worker": worker}


def raised(error: BaseException, worker: str) -> Record:
    """The record of a job that raised. Call it while the error is being handled."""
    kind = "" if isinstance(error, OtmapError) else f"{type(error).__name__}: "
    return failure("failed", f"{kind}{error}", worker) | {"traceback": traceback.format_exc()}
