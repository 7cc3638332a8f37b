"""Choose a device, and keep results independent of the machine's thread count."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import torch
from threadpoolctl import threadpool_limits

from otmap._runtime.cores import usable_cores
from otmap._runtime.randomness import seeded as seeded
from otmap.errors import DeviceError

_SETTING = threading.RLock()
_is_forked_child = False


def _after_fork() -> None:
    global _SETTING, _ONE_BLAS_THREAD, _is_forked_child
    _SETTING, _ONE_BLAS_THREAD, _is_forked_child = threading.RLock(), _BlasLimit(), True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def resolve_device(choice: str | torch.device = "auto") -> torch.device:
    """The device for `auto`, `cpu`, `cuda`, `cuda:N` or `mps`. `auto` is CUDA or else the CPU."""
    if choice == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = str(choice).partition(":")
    if kind not in ("cpu", "cuda", "mps") or not (index or "0").isdigit():
        raise DeviceError(f"Unknown device '{choice}'. Choose auto, cpu, cuda or mps.")
    if (kind == "cuda" and int(index or 0) >= torch.cuda.device_count()) or (
        kind == "mps" and not torch.backends.mps.is_available()
    ):
        raise DeviceError(
            f"Device '{choice}' is not available: torch {torch.__version__} finds no such GPU "
            "here. Use --device cpu."
        )
    return torch.device(choice)


def default_threads() -> int:
    """The cores this process may use, within what the user allows torch."""
    return usable_cores()


class _BlasLimit:
    """BLAS has one setting for the whole process, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._users = 0

    def __enter__(self) -> None:
        with _SETTING:
            if not self._users:
                # threadpoolctl lets only the thread that set a limit lift it.
                self._keeper = ThreadPoolExecutor(1)
                self._limits = self._keeper.submit(threadpool_limits, 1, "blas").result()
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with _SETTING:
            self._users -= 1
            if not self._users:
                with self._keeper:
                    self._keeper.submit(self._limits.restore_original_limits).result()


_ONE_BLAS_THREAD = _BlasLimit()


def set_own_threads(count: int) -> int:
    """Set torch's threads for the calling thread alone, and return what they were."""
    with _SETTING:
        if (before := torch.get_num_threads()) != count:
            # torch also hands the count to every thread that starts later. Another takes it back.
            with ThreadPoolExecutor(1) as other:
                usual = other.submit(torch.get_num_threads).result()
                torch.set_num_threads(count)
                other.submit(torch.set_num_threads, usual).result()
    return before


@contextmanager
def single_threaded_kernels() -> Iterator[None]:
    """Run each tensor operation on one thread, so that its sums have one order.

    Examples:
        >>> import otmap.toolkit, torch
        >>> with otmap.toolkit.single_threaded_kernels():
        ...     total = torch.ones(100).sum()
    """
    before = set_own_threads(1)
    try:
        with _ONE_BLAS_THREAD:
            yield
    finally:
        set_own_threads(before)


@contextmanager
def fork_safe() -> Iterator[None]:
    """In a forked child, keep to one thread: torch would wait for its parent's threads forever."""
    with ExitStack() as stack:
        if _is_forked_child:
            stack.callback(set_own_threads, set_own_threads(1))
        yield


@contextmanager
def usual_modes() -> Iterator[None]:
    """Undo the caller's inference mode, autocast and default device for this thread."""
    with ExitStack() as stack:
        stack.enter_context(fork_safe())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(full_precision())
        if torch.empty(0).device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


@contextmanager
def full_precision() -> Iterator[None]:
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def moved_like(values: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    """`values.to(like)`, with any change of type made on the host's side of the copy."""
    if values.device == like.device:
        return values.to(like.dtype)
    return values.cpu().to(like.dtype).to(like.device)
