"""Errors that a user can cure. Each message names the cause and the cure."""

from collections.abc import Iterable
from difflib import get_close_matches

__all__ = [
    "DataError",
    "DeviceError",
    "FileError",
    "IncompatibleError",
    "LimitError",
    "MissingExtraError",
    "OtmapError",
    "OtmapWarning",
    "PluginError",
    "SpecError",
    "TrainingError",
    "did_you_mean",
    "install_hint",
    "require",
]


class OtmapError(Exception):
    """Base of every error that otmap raises on purpose."""


class DataError(OtmapError, ValueError):
    """Points, weights or conditions that cannot be used."""


class FileError(OtmapError):
    """A file that cannot be read or written."""


class SpecError(OtmapError, ValueError):
    """An unknown component or option, or a value out of range."""


class IncompatibleError(SpecError):
    """Components that are valid alone but cannot work together."""


class PluginError(OtmapError):
    """A component that cannot be loaded, or that breaks its interface."""


class MissingExtraError(PluginError):
    """An optional library is not installed."""


class DeviceError(OtmapError):
    """A device that this machine does not have."""


class LimitError(OtmapError):
    """A request past a documented limit, refused before it allocates."""


class TrainingError(OtmapError):
    """Training could not go on."""


class OtmapWarning(UserWarning):
    """A result that is usable but deserves a look."""


def did_you_mean(wrong: str, choices: Iterable[str]) -> str:
    """Sentences that suggest the nearest of `choices` to the name `wrong`, and list them all.

    Examples:
        >>> from otmap.errors import did_you_mean
        >>> did_you_mean("mpl", ["mlp", "icnn"])
        "Did you mean 'mlp'? Choices: icnn, mlp."
    """
    names = sorted(choices)
    close = get_close_matches(wrong.lower(), names, n=1)
    hint = f"Did you mean '{close[0]}'? " if close else ""
    return f"{hint}Choices: {', '.join(names) or 'none'}."


def install_hint(extra: str) -> str:
    """The command that installs otmap with the optional dependencies named `extra`.

    Examples:
        >>> from otmap.errors import install_hint
        >>> message = f"This needs onnx: {install_hint('onnx')}"
    """
    return f'pip install ".[{extra}]" (in a clone of otmap)'


def require(holds: bool, message: str) -> None:
    """Raise `SpecError` with `message` unless the condition `holds`.

    Examples:
        >>> from otmap.errors import require
        >>> require(0 <= 0.5 <= 1, "t must lie between 0 and 1.")
    """
    if not holds:
        raise SpecError(message)
