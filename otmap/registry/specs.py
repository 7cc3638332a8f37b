"""The `name[key=value,...]` notation. A list of values, `key=[1,2]`, is a grid."""

import itertools
import json
from dataclasses import dataclass, field
from typing import Any, Self

from otmap.errors import SpecError

_WORDS = {"true": True, "false": False, "none": None}


@dataclass(frozen=True)
class Spec:
    """A component's name and the options chosen for it.

    Attributes:
        name: The registered name.
        options: Keyword arguments for the constructor. A list of values is a grid.

    Examples:
        >>> import otmap
        >>> otmap.Spec.parse("sinkhorn[epsilon=0.1]").options
        {'epsilon': 0.1}
    """

    name: str
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `text` of the form `name` or `name[key=value,...]`."""
        name, bracket, rest = text.strip().partition("[")
        if not name or "]" in name or (bracket and not rest.endswith("]")):
            raise _malformed(text)
        options: dict[str, Any] = {}
        for item in split_list(rest[:-1]):
            key, equals, value = (part.strip() for part in item.partition("="))
            if not (key and equals and value):
                raise _malformed(text)
            if key in options:
                raise SpecError(f"'{text}' sets {key} twice. Keep one.")
            options[key] = _parse_value(value)
        return cls(name.strip(), options)

    def expand(self) -> list["Spec"]:
        """One spec for each point of the grid."""
        axes = [value if isinstance(value, list) else [value] for value in self.options.values()]
        return [
            Spec(self.name, dict(zip(self.options, values, strict=True)))
            for values in itertools.product(*axes)
        ]

    def __str__(self) -> str:
        options = ",".join(f"{key}={_format_value(value)}" for key, value in self.options.items())
        return f"{self.name}[{options}]" if options else self.name


def split_list(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items, start, depth, quote = [], 0, 0, ""
    for index, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and text[:index].rstrip()[-1:] in "=[,":
            quote = character
        elif character in "[]":
            depth += 1 if character == "[" else -1
            if depth < 0:
                break
        elif character == "," and depth == 0:
            items.append(text[start:index])
            start = index + 1
    if depth or quote:
        raise SpecError(f"'{text}' has an unmatched bracket or quote.")
    return [item.strip() for item in [*items, text[start:]] if item.strip()]


def _malformed(text: str) -> SpecError:
    return SpecError(f"Cannot read '{text}'. Write name or name[key=value,key=value].")


def _parse_value(text: str) -> Any:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    if text.startswith("[") and text.endswith("]"):
        if values := [_parse_value(item) for item in split_list(text[1:-1])]:
            return values
        raise SpecError("A grid of options needs at least one value; found [].")
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return text


def _format_value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_format_value, value))}]"
    if isinstance(value, bool):
        return json.dumps(value)
    if not isinstance(value, str):
        return "none" if value is None else str(value)
    if value and not set(value) & set("[],'\" ") and _parse_value(value) == value:
        return value
    return f"'{value}'" if '"' in value else f'"{value}"'
