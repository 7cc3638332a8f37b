"""Seed a block of work, and leave the caller's random state as it was.

torch has one global generator for all threads, so work that may draw from it takes turns. Work
that draws only from `generator()` gets a generator of its own, and runs beside anything.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

_own = threading.local()
_global_turn = threading.RLock()


def generator() -> torch.Generator:
    """The CPU generator of the fit that this thread is running, or else torch's global one.

    Examples:
        >>> import otmap.toolkit, torch
        >>> noise = torch.randn(3, generator=otmap.toolkit.generator())
    """
    return getattr(_own, "generator", None) or torch.default_generator


@contextmanager
def seeded(seed: int, device: torch.device | None = None, private: bool = False) -> Iterator[None]:
    """Seed torch inside the block. `private` promises that it draws only from `generator()`."""
    with ExitStack() as stack:
        stack.callback(setattr, _own, "generator", getattr(_own, "generator", None))
        if not private:
            stack.enter_context(_global_turn)
            stack.enter_context(torch.random.fork_rng(devices=[]))
            if device is not None and device.type in ("cuda", "mps"):
                module, state = getattr(torch, device.type), torch.Generator(device)
                stack.callback(module.set_rng_state, module.get_rng_state(device), device)
                module.set_rng_state(state.manual_seed(int(seed)).get_state(), device)
        _own.generator = torch.Generator() if private else torch.default_generator
        _own.generator.manual_seed(int(seed))
        yield


def _after_fork() -> None:
    """The thread whose turn it was does not exist in the child."""
    global _global_turn
    _global_turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
