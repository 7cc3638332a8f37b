"""Choose the checks of a component, and run them."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any
from unittest import SkipTest

from otmap._runtime.devices import single_threaded_kernels
from otmap._runtime.randomness import seeded
from otmap.errors import did_you_mean, require
from otmap.registry import KINDS, Kind


class ConformanceError(AssertionError):
    """A component breaks its interface."""


class NotApplicable(Exception):
    """A check has nothing to test in this component."""


def expect(holds: Any, message: str) -> None:
    """Like `assert`, but `python -O` keeps it."""
    if not holds:
        raise ConformanceError(message)


@dataclass(frozen=True)
class Check:
    """One named check of one component. Call it.

    Attributes:
        function: The check, which raises an error if it fails.
        component: What it checks.
    """

    function: Callable[[Any], None]
    component: Any

    def __call__(self) -> None:
        """Run it. Under pytest, a check that does not apply skips its test."""
        if (reason := self.run()) and "PYTEST_CURRENT_TEST" in os.environ:
            raise SkipTest(reason)

    def run(self) -> str:
        """Run it, and return why it was skipped, or "" if it passed."""
        try:
            with seeded(0), single_threaded_kernels():
                self.function(self.component)
        except NotApplicable as reason:
            return str(reason)
        return ""

    def __str__(self) -> str:
        return f"{self.component}: {self.function.__name__}"


def checks(kind: Kind, component: Any) -> list[Check]:
    """The checks for a `component` of that `kind`, one by one, as for pytest's `parametrize`.

    Give a name, a spec or an instance; for a map, a name, a spec or a class.

    Examples:
        >>> from otmap.testing import checks
        >>> checks("problem", "square")[0]()
    """
    require(kind in KINDS, f"Unknown kind '{kind}'. {did_you_mean(kind, KINDS)}")
    return [Check(one, component) for one in import_module(f"otmap.testing.{kind}s").CHECKS]


def check(kind: Kind, component: Any) -> None:
    """Run all of `checks(kind, component)`, and raise one error that names all that failed.

    A check that does not apply is named on stderr as skipped.

    Examples:
        >>> from otmap.testing import check
        >>> check("map", "identity")
    """
    failures = []
    for one in checks(kind, component):
        try:
            if reason := one.run():
                print(f"Skipped {one}. {reason}", file=sys.stderr)
        except Exception as error:
            failures.append(f"{one}: {type(error).__name__}: {error}")
    expect(not failures, "\n".join(failures))
