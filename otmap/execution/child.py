"""The program of a worker process: pickled requests in from its parent, and records out."""

import ctypes
import gc
import os
import pickle
import signal
import sys
import threading
from contextlib import suppress
from functools import cache
from queue import SimpleQueue
from typing import Any, BinaryIO

from otmap.execution.jobs import Record, Request, find_function, raised


def serve(name: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Plugins may print or read: keep the two pipes to ourselves.
    source, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: SimpleQueue[Request] = SimpleQueue()
    threading.Thread(target=_listen, args=(source, requests), daemon=True).start()

    def reply(record: Record) -> None:
        replies.write(pickle.dumps(record))
        replies.flush()

    imported = cache(_imported)
    while True:
        request = requests.get()
        try:
            function = imported(request.function)
            reply({"status": "started"})  # so that imports do not count toward the timeout
            reply(function(pickle.loads(request.payload), name))
        except (Exception, SystemExit) as error:
            reply(raised(error, name))
        _give_memory_back()


def _imported(function: str) -> Any:
    """Hide the libraries' objects from the garbage collector, which runs after every job."""
    gc.disable()
    try:
        return find_function(function)
    finally:
        gc.freeze()
        gc.enable()


def _give_memory_back() -> None:
    """A fit leaves cycles that hold large arrays, and glibc keeps the holes between those."""
    gc.collect()
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def _listen(source: BinaryIO, requests: SimpleQueue[Request]) -> None:
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            requests.put(pickle.load(source))
    # The parent is gone, and nobody would store the running job's result.
    os._exit(0)


if __name__ == "__main__":
    serve(sys.argv[1])
