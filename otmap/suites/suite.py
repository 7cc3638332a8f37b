"""What to compare, from a TOML file, a built-in name or keyword arguments."""

import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any

from otmap.errors import FileError, SpecError, did_you_mean, require
from otmap.registry.specs import split_list

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("builtin").glob("*.toml"))}
DEFAULT_STEPS = 1000

_NAMED_AXES = ("objective", "arch", "solver", "problem", "device")
_LEAST = {"steps": 1, "samples": 2, "batch_size": 2, "eval_points": 64, "threads": 1}


@dataclass(frozen=True)
class Suite:
    """Six axes, and the terms that all cells share. `*` stands for everything installed."""

    objective: tuple[str, ...] = ("*",)
    #: Empty leaves the choice to each objective.
    arch: tuple[str, ...] = ()
    solver: tuple[str, ...] = ()
    problem: tuple[str, ...] = ("square",)
    seed: tuple[int, ...] = (0,)
    device: tuple[str, ...] = ("cpu",)
    steps: int | None = None
    time: float | None = None
    samples: int | None = None
    batch_size: int | None = None
    preset: str = "default"
    inverse: bool = False
    eval_points: int | None = None
    threads: int = 1
    #: Seconds after which a cell counts as hung, beyond its time budget.
    timeout: float = 1800
    pictures: bool = True
    #: None leaves it to each problem.
    unbalanced: bool | None = None

    def __post_init__(self) -> None:
        for name in ("objective", "problem", "seed", "device"):
            require(bool(getattr(self, name)), f"The suite has no {name}. Give at least one.")
        for seed in self.seed:
            _require_whole("seed", seed, 0)
        for name, least in _LEAST.items():
            if (value := getattr(self, name)) is not None:
                _require_whole(name, value, least)
        for name in ("time", "timeout"):
            value = getattr(self, name)
            require(
                value is None or (type(value) in (int, float) and 0 < value < math.inf),
                f"{name} must be a positive number of seconds, not {value!r}.",
            )
        for name in ("inverse", "pictures"):
            require(isinstance(getattr(self, name), bool), f"{name} must be true or false.")
        require(isinstance(self.unbalanced, bool | None), "unbalanced must be true or false.")
        require(
            self.steps is None or self.time is None,
            "A suite compares at equal steps or at equal time. Give one of the two.",
        )

    def terms(self) -> dict[str, Any]:
        """The arguments of `otmap.run` that are the same in every cell."""
        shared = (*_LEAST, "time", "preset", "inverse", "unbalanced")
        terms = {name: getattr(self, name) for name in shared if getattr(self, name) is not None}
        if self.time is not None:
            terms["time"] = float(self.time)
        elif self.preset != "paper":
            terms.setdefault("steps", DEFAULT_STEPS)
        return terms


def load_suite(source: str | PathLike[str] | None = None, **chosen: Any) -> Suite:
    """The suite of a built-in name or a file, with the `chosen` settings that are not None."""
    chosen = {name: value for name, value in chosen.items() if value is not None}
    settings = {} if source is None else _read(source)
    if chosen.keys() & {"steps", "time"}:
        settings = {key: value for key, value in settings.items() if key not in ("steps", "time")}
    return _build(settings | chosen)


def _read(source: str | PathLike[str]) -> dict[str, Any]:
    path = Path(source)
    if not path.is_file():
        if str(source) not in BUILT_IN:
            hint = did_you_mean(str(source), BUILT_IN)
            raise FileError(f"'{source}' is neither a file nor a built-in suite. {hint}")
        path = BUILT_IN[str(source)]
    try:
        data = path.read_bytes()
        is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(data.decode("utf-16" if is_wide else "utf-8-sig", "replace"))
    except (OSError, tomllib.TOMLDecodeError) as error:
        raise FileError(f"Cannot read {path} as TOML: {error}. See docs/suites.md.") from error


def _build(given: Mapping[str, Any]) -> Suite:
    known = [field.name for field in fields(Suite)]
    settings = dict(given)
    for name, value in given.items():
        if name not in known:
            raise SpecError(f"A suite has no setting '{name}'. {did_you_mean(name, known)}")
        values = tuple(value) if isinstance(value, list | tuple | range) else (value,)
        if name == "seed":
            settings[name] = values
        elif name in _NAMED_AXES:
            require(
                all(isinstance(item, str) for item in values),
                f"{name} must be a name or a list of names, not {value!r}.",
            )
            settings[name] = tuple(part for item in values for part in split_list(item))
    return Suite(**settings)


def _require_whole(name: str, value: Any, least: int) -> None:
    require(
        type(value) is int and value >= least,
        f"{name} must be a whole number, {least} or more, not {value!r}.",
    )
