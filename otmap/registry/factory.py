"""Turn specs into instances, checking each option against the constructor, and back."""

import inspect
import math
import types
import typing
from typing import Any, Literal, Union

from otmap.errors import SpecError, did_you_mean
from otmap.registry.catalog import catalog
from otmap.registry.component import INTERFACES, Kind, implements
from otmap.registry.specs import Spec

_TYPE_NAMES = {
    int: "a whole number",
    float: "a finite number",
    bool: "true or false",
    str: "text",
    types.NoneType: "none",
}


def resolve(kind: Kind, spec: str | Spec) -> tuple[Any, dict[str, Any]]:
    """The class of that `kind` which `spec` names, and its checked options.

    Examples:
        >>> from otmap.registry import resolve
        >>> solver_class, options = resolve("solver", "sinkhorn[epsilon=0.1]")
    """
    spec = Spec.parse(spec) if isinstance(spec, str) else spec
    component_class = catalog().get(kind, spec.name).load()
    return component_class, checked_options(component_class, spec, kind)


def create(kind: Kind, choice: Any, *shape: int) -> Any:
    """Build a component of that `kind` from `choice`, a name or spec. An instance is kept as it is.

    A map also needs its `shape`: the dimension of its points and of its condition.

    Examples:
        >>> from otmap.registry import create
        >>> network = create("map", "mlp", 3, 0)
    """
    if isinstance(choice, str | Spec):
        component_class, options = resolve(kind, choice)
        return component_class(*shape, **options)
    if not implements(type(choice), kind):
        raise SpecError(
            f"The {kind} must be a name, a spec or an instance of otmap.{INTERFACES[kind]}, "
            f"not {choice!r}."
        )
    return choice


def describe(instance: Any, *, with_defaults: bool = False) -> Spec:
    """The spec that rebuilds `instance`; `with_defaults` includes the options left unset.

    An unregistered class goes by its own name.

    Examples:
        >>> from otmap.registry import create, describe
        >>> str(describe(create("solver", "sinkhorn[epsilon=0.1]")))
        'sinkhorn[epsilon=0.1]'
    """
    own = type(instance)
    target = f"{own.__module__}:{own.__qualname__}"
    components = catalog().components()
    name = next((c.name for c in components if c.target == target), None)
    if name is None:
        # The plugin may have registered a re-export of the class.
        namesakes = (c for c in components if c.target.endswith(f":{own.__name__}"))
        package = own.__module__.split(".")[0]
        name = next(
            (c.name for c in namesakes if c.target.startswith(package) and c.load() is own),
            own.__name__,
        )
    return Spec(name, instance.chosen_options(with_defaults=with_defaults))


def checked_options(component_class: Any, spec: Spec, kind: str) -> dict[str, Any]:
    """A spec's options, converted to the types that the constructor declares."""
    parameters = component_class.option_parameters()
    try:
        hints = typing.get_type_hints(component_class.__init__) if spec.options else {}
    except (NameError, TypeError):
        hints = {}
    options = {}
    for key, value in spec.options.items():
        if key not in parameters:
            hint = did_you_mean(key, parameters)
            raise SpecError(f"The {kind} '{spec.name}' has no option '{key}'. {hint}")
        if isinstance(value, list):
            raise SpecError(
                f"'{spec}' is a grid, which only a suite can run. Give {key} one value."
            )
        default = parameters[key].default
        expected = hints.get(key, type(default) if default is not None else Any)
        options[key] = _convert(value, expected, f"Option {key} of '{spec.name}'")
    for key, parameter in parameters.items():
        if parameter.default is inspect.Parameter.empty and key not in options:
            raise SpecError(f"The {kind} '{spec.name}' needs an option: {spec.name}[{key}=...].")
    return options


def _convert(value: Any, expected: Any, label: str) -> Any:
    is_union = typing.get_origin(expected) in (Union, types.UnionType)
    wanted: list[str] = []
    for choice in typing.get_args(expected) if is_union else (expected,):
        if typing.get_origin(choice) is Literal:
            word = "none" if value is None else value
            if word in typing.get_args(choice):
                return word
            wanted += map(str, typing.get_args(choice))
        elif choice not in _TYPE_NAMES:
            return value
        elif choice in (int, float) and type(value) in (int, float):
            if math.isfinite(value) and (choice is float or value == int(value)):
                return choice(value)
            wanted.append(_TYPE_NAMES[choice])
        elif type(value) is choice:
            return value
        else:
            wanted.append(_TYPE_NAMES[choice])
    raise SpecError(f"{label} must be {' or '.join(wanted)}, not {value!r}.")
