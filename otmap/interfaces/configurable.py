"""What all the interfaces share: options are the keyword arguments of the constructor."""

import inspect
from functools import lru_cache
from typing import Any, Self

# A small plan takes less time than reading a signature a few times.
_signature = lru_cache(256)(inspect.signature)


class Configurable:
    """Remembers its constructor's arguments, so that it can be described and rebuilt."""

    #: The interface, by which the registry knows a component.
    _kind: str
    _not_options: tuple[str, ...] = ("self",)
    _call: tuple[tuple[Any, ...], dict[str, Any]]

    #: False promises that it takes random numbers only from `otmap.toolkit.generator()`, never from
    #: torch's global generator, so that fits can run side by side. Subclasses do not inherit it.
    uses_global_generator: bool = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.uses_global_generator = vars(cls).get("uses_global_generator", True)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().__new__(cls)
        object.__setattr__(instance, "_call", (args, kwargs))
        return instance

    @classmethod
    def option_parameters(cls) -> dict[str, inspect.Parameter]:
        """The constructor's parameters that a spec may set."""
        return {
            name: parameter
            for name, parameter in _signature(cls.__init__).parameters.items()
            if name not in cls._not_options
            and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        }

    def chosen_options(self, *, with_defaults: bool = False) -> dict[str, Any]:
        """The options that this instance was built with; `with_defaults` adds the others."""
        args, kwargs = self._call
        bound = _signature(type(self).__init__).bind_partial(self, *args, **kwargs)
        if with_defaults:
            bound.apply_defaults()
        known = self.option_parameters()
        return {name: value for name, value in bound.arguments.items() if name in known}
