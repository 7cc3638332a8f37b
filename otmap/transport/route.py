"""What a call asks of a map besides its points: the direction, how far, and whether to draw."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Self

import torch

from otmap.errors import IncompatibleError, require
from otmap.transport.model import Model

#: A number, a generator on the CPU, or None for torch's global one.
Seed = int | torch.Generator | None


@dataclass(frozen=True)
class Route:
    inverse: bool = False
    t: float = 1.0
    #: None takes each point to its mean image.
    generator: torch.Generator | None = None

    def check(self, model: Model) -> Self:
        require(0 <= self.t <= 1, f"t must lie between 0 and 1, not {self.t}.")
        require(
            model.has_inverse or not self.inverse,
            "This map has no inverse. Fit it with --inverse (inverse=True).",
        )
        if self.generator is not None and not model.can_draw(self.inverse):
            raise IncompatibleError(
                "This map sends each point to one place, so there is nothing to draw. Fit one that "
                "draws, as the objective 'bridge' does."
            )
        return self

    def for_next_rows(self) -> Self:
        """With random numbers of their own, so that one seed gives the same ends at every `t`."""
        if self.generator is None:
            return self
        seed = torch.randint(2**62, (), generator=self.generator, device="cpu")
        return replace(self, generator=generator_of(int(seed)))


def generator_of(seed: Seed) -> torch.Generator:
    if seed is None:
        return torch.default_generator
    if isinstance(seed, torch.Generator):
        return seed
    require(
        isinstance(seed, Integral) and 0 <= seed < 2**63,
        f"seed must be a whole number, 0 or more, not {seed!r}.",
    )
    return torch.Generator().manual_seed(int(seed))
