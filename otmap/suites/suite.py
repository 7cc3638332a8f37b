"""What to compare, from a TOML file, a built-in name or keyword arguments."""

import itertools
import math
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

from otmap.errors import FileError, SpecError, did_you_mean, require
from otmap.registry import describe
from otmap.registry.specs import split_list

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("builtin").glob("*.toml"))}
DEFAULT_STEPS = 1000

_NAMED_AXES = ("objective", "arch", "solver", "problem", "device", "metrics")
#: A test of one value, and the words for what passes it.
_Rule = tuple[Callable[[Any], bool], str]


def _whole(least: int) -> _Rule:
    return lambda value: type(value) is int and value >= least, f"a whole number, {least} or more"


_POSITIVE: _Rule = lambda v: type(v) in (int, float) and 0 < v < math.inf, "a positive number"
_SWITCH: _Rule = lambda value: isinstance(value, bool), "true or false"
_TEXT: _Rule = lambda value: isinstance(value, str), "a name"

#: The options of `otmap.run`, each of which may have several values.
OPTIONS: dict[str, _Rule] = {
    "steps": _whole(1),
    "samples": _whole(2),
    "batch_size": _whole(2),
    "eval_points": _whole(64),
    "threads": _whole(1),
    **dict.fromkeys(("time", "learning_rate", "resolution"), _POSITIVE),
    **dict.fromkeys(("preset", "balancer", "cost"), _TEXT),
    **dict.fromkeys(("inverse", "unbalanced", "precondition", "fresh", "same_arch"), _SWITCH),
    **dict.fromkeys(("validate", "track_gap"), _SWITCH),
}
#: Those that set the task. Methods are ranked only against others with the same values of these.
TASK_OPTIONS = ("samples", "steps", "time", "fresh", "eval_points", "cost")
_TUNABLE = ("learning_rate", "batch_size", "precondition", "unbalanced", "balancer", "resolution")


@dataclass(frozen=True)
class Suite:
    """docs/suites.md describes the fields. Each of `OPTIONS` is one value or a list of them."""

    objective: tuple[Any, ...] = ("*",)
    #: Empty leaves the choice to each objective.
    arch: tuple[str, ...] = ()
    solver: tuple[str, ...] = ()
    problem: tuple[Any, ...] = ("square",)
    seed: tuple[int, ...] = (0,)
    device: tuple[str, ...] = ("cpu",)
    steps: Any = None
    time: Any = None
    samples: Any = None
    batch_size: Any = None
    preset: Any = "default"
    inverse: Any = False
    eval_points: Any = None
    threads: Any = 1
    #: Seconds after which a cell counts as hung, beyond its time budget.
    timeout: float = 1800
    pictures: bool = True
    unbalanced: Any = None
    learning_rate: Any = None
    precondition: Any = None
    fresh: Any = None
    same_arch: Any = None
    balancer: Any = None
    resolution: Any = None
    validate: Any = None
    track_gap: Any = None
    metrics: tuple[str, ...] = ()
    measure: str | None = None
    curves: bool = True
    #: The values to try for some options, and on how many seeds each is tried.
    tune: Mapping[str, Any] = field(default_factory=dict)
    tuning_seeds: int = 1
    cost: Any = None

    def __post_init__(self) -> None:
        for name in ("objective", "problem", "seed", "device"):
            require(bool(getattr(self, name)), f"The suite has no {name}. Give at least one.")
        _check("seed", self.seed, _whole(0))
        for name, rule in OPTIONS.items():
            _check(name, [value for value in self.values(name) if value is not None], rule)
        rules = {"timeout": _POSITIVE, "pictures": _SWITCH, "curves": _SWITCH}
        for name, rule in (rules | {"tuning_seeds": _whole(1)}).items():
            _check(name, [getattr(self, name)], rule)
        require(
            self.steps is None or self.time is None,
            "A suite compares at equal steps or at equal time. Give one of the two.",
        )
        require(isinstance(self.tune, Mapping), "tune must give a list of values for each option.")
        for name in self.tune:
            require(
                name in _TUNABLE,
                f"'{name}' cannot be tuned. Choose from {', '.join(_TUNABLE)}. To compare values "
                f"of an objective's own option, list them in its spec: NAME[{name}=[1,2]].",
            )
            require(len(self.values(name)) == 1, f"{name} cannot be both an axis and tuned.")
            values = _listed(name, self.tune[name])
            _check(name, [value for value in values if value is not None], OPTIONS[name])

    def values(self, option: str) -> list[Any]:
        return _listed(option, getattr(self, option))

    def terms(self) -> dict[str, Any]:
        """The arguments of `otmap.run` in the first cell."""
        return self.term_grid()[0]

    def term_grid(self) -> list[dict[str, Any]]:
        """The arguments of `otmap.run` for each combination of the options' values."""
        grid = _combinations({name: self.values(name) for name in OPTIONS})
        for terms in grid:
            if "time" not in terms and terms["preset"] != "paper":
                terms.setdefault("steps", DEFAULT_STEPS)
        return grid

    def trials(self) -> list[dict[str, Any]]:
        """Each combination of the values to tune over."""
        return _combinations({name: _listed(name, given) for name, given in self.tune.items()})


def _listed(option: str, given: Any) -> list[Any]:
    """In a list, None or "default" leaves the option to the objective or the problem."""
    values = [_plain(value) for value in _items(given)]
    require(bool(values), f"{option} has no value. Give at least one.")
    return [getattr(Suite, option) if value in (None, "default") else value for value in values]


def _items(given: Any) -> Sequence[Any]:
    if hasattr(given, "tolist"):
        given = given.tolist()
    return list(given) if isinstance(given, list | tuple | range) else [given]


def _plain(value: Any) -> Any:
    """A NumPy number as Python's own, and a component as its spec, which JSON can hold."""
    if hasattr(value, "_kind"):
        return str(describe(value))
    if isinstance(value, bool) or not isinstance(value, Real):
        return value
    return int(value) if isinstance(value, Integral) else float(value)


def _combinations(axes: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [
        {
            name: float(value) if OPTIONS[name] is _POSITIVE else value
            for name, value in zip(axes, values, strict=True)
            if value is not None
        }
        for values in itertools.product(*axes.values())
    ]


def _check(name: str, values: Sequence[Any], rule: _Rule) -> None:
    for value in values:
        require(rule[0](value), f"{name} must be {rule[1]}, not {value!r}.")


def load_suite(source: str | PathLike[str] | None = None, **chosen: Any) -> Suite:
    """The suite of a built-in name or a file, with the `chosen` settings that are not None."""
    chosen = {name: value for name, value in chosen.items() if value is not None}
    settings = {} if source is None else _read(source)
    if chosen.keys() & {"steps", "time"}:
        settings = {key: value for key, value in settings.items() if key not in ("steps", "time")}
    if isinstance(tuned := settings.get("tune"), dict):  # a chosen value is no longer tuned
        settings["tune"] = {name: values for name, values in tuned.items() if name not in chosen}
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
    known = [each.name for each in fields(Suite)]
    settings = dict(given)
    for name, value in given.items():
        if name not in known:
            raise SpecError(f"A suite has no setting '{name}'. {did_you_mean(name, known)}")
        if name == "seed":
            settings[name] = tuple(map(_plain, _items(value)))
        elif name in _NAMED_AXES:
            takes_instances = name in ("objective", "problem", "metrics")
            require(
                all(
                    isinstance(i, str) or (takes_instances and hasattr(i, "_kind"))
                    for i in _items(value)
                ),
                f"{name} must be a name or a list of names, not {value!r}.",
            )
            lists = (
                split_list(item) if isinstance(item, str) else [item] for item in _items(value)
            )
            settings[name] = tuple(itertools.chain(*lists))
    return Suite(**settings)
