"""Seed torch for one thread, and leave the process's own generator alone."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_TAKE_A_GENERATOR = {
    *("rand", "randn", "randint", "randperm", "normal", "bernoulli", "multinomial", "poisson"),
    *("binomial", "_standard_gamma", "_sample_dirichlet", "uniform_", "normal_", "bernoulli_"),
    *("exponential_", "geometric_", "cauchy_", "log_normal_", "random_", "kaiming_uniform_"),
}
_TAKE_NONE = {
    *("rand_like", "randn_like", "randint_like", "dropout", "dropout_", "dropout1d", "dropout2d"),
    *("dropout3d", "alpha_dropout", "feature_dropout", "feature_alpha_dropout", "rrelu"),
    *("gumbel_softmax", "scaled_dot_product_attention", "multi_head_attention_forward"),
}
_RANDOM = _TAKE_A_GENERATOR | _TAKE_NONE
_BORROWING = threading.Lock()
_own = threading.local()


class _Drawing(TorchFunctionMode):
    """Sends this thread's draws on the host to its own generator."""

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        arguments: Sequence[Any] = (),
        options: Mapping[str, Any] | None = None,
    ) -> Any:
        name, options = getattr(function, "__name__", ""), options or {}
        if name not in _RANDOM or options.get("generator") or not _on_host(arguments, options):
            return function(*arguments, **options)
        if name in _TAKE_A_GENERATOR:
            return function(*arguments, **{**options, "generator": generator()})
        with _BORROWING:
            theirs = torch.get_rng_state()
            torch.set_rng_state(generator().get_state())
            try:
                return function(*arguments, **options)
            finally:
                generator().set_state(torch.get_rng_state())
                torch.set_rng_state(theirs)


def _on_host(arguments: Sequence[Any], options: Mapping[str, Any]) -> bool:
    given = (each for each in (*arguments, *options.values()) if isinstance(each, torch.Tensor))
    device = options.get("device") or next((tensor.device for tensor in given), "cpu")
    return torch.device(device).type == "cpu"


def generator() -> torch.Generator:
    """The one that this thread draws from on the host."""
    return getattr(_own, "generator", None) or torch.default_generator


@contextmanager
def no_draws() -> Iterator[None]:
    """Spare code that draws nothing the microseconds that `seeded` adds to every operation."""
    with torch._C.DisableTorchFunction():  # type: ignore[attr-defined]
        yield


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch inside the block, and leave the caller's random state as it was."""
    outer = getattr(_own, "generator", None)
    with ExitStack() as stack:
        if outer is None:
            stack.enter_context(_Drawing())
        stack.callback(setattr, _own, "generator", outer)
        _own.generator = torch.Generator().manual_seed(int(seed))
        if device is not None and device.type in ("cuda", "mps"):
            module = getattr(torch, device.type)
            stack.callback(module.set_rng_state, module.get_rng_state(device), device)
            module.set_rng_state(torch.Generator(device).manual_seed(int(seed)).get_state(), device)
        yield
