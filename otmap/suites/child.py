"""The program of a worker process: a cell in, a record out, one line of JSON each."""

import ctypes
import gc
import json
import os
import signal
import sys
import threading
from queue import SimpleQueue
from typing import TextIO

from otmap.suites.cell import Cell, from_json


def serve(name: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Plugins may print or read: keep the two pipes to ourselves.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    lines: SimpleQueue[str] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, lines), daemon=True).start()

    from otmap.suites.execute import Executor, run_job

    execute = Executor()
    print("{}", file=replies, flush=True)
    while True:
        work = from_json(json.loads(lines.get()))
        record = execute(work, name) if isinstance(work, Cell) else run_job(work, name)
        print(json.dumps(record, default=float), file=replies, flush=True)
        _give_memory_back()


def _give_memory_back() -> None:
    """A fit leaves cycles that hold large arrays, and glibc keeps the holes between those."""
    gc.collect()
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def _listen(requests: TextIO, lines: SimpleQueue[str]) -> None:
    for line in requests:
        lines.put(line)
    # The parent is gone, and nobody would store the running cell.
    os._exit(0)


if __name__ == "__main__":
    serve(sys.argv[1])
