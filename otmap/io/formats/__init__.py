"""One format a file, and `detect`, which chooses among them."""

from otmap._runtime.lazy import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__, {".detect": ["ARRAYS", "Writer", "find_writer", "open_table", "suffix_of"]}
)
