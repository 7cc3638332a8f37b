"""Where results are kept between runs: never inside the installed package."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """`$OTMAP_CACHE`, or `otmap` in the user's cache. It may not exist, or not be writable.

    Examples:
        >>> from otmap.toolkit import cache_folder
        >>> own_folder = cache_folder() / "my-plugin"
    """
    if chosen := os.environ.get("OTMAP_CACHE"):
        return Path(chosen)
    # Unlike Path.home, this does not raise for an account without a home.
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(os.devnull if home.startswith("~") else home, "otmap")
