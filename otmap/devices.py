"""Choose a device, and keep results independent of the machine's thread count."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

from otmap.cores import usable_cores
from otmap.errors import DeviceError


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


@contextmanager
def single_threaded_kernels() -> Iterator[None]:
    """Run each tensor operation on one thread, so that its sums have one order."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch inside the block, and leave the caller's random state as it was."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield
