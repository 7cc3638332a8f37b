"""One format a file, and `detect`, which chooses among them."""

from typing import TYPE_CHECKING

from otmap._runtime.lazy import lazy_exports

if TYPE_CHECKING:
    from otmap.io.formats.detect import ARRAYS as ARRAYS
    from otmap.io.formats.detect import Writer as Writer
    from otmap.io.formats.detect import find_writer as find_writer
    from otmap.io.formats.detect import open_table as open_table
    from otmap.io.formats.detect import suffix_of as suffix_of
else:
    __getattr__, __dir__, __all__ = lazy_exports(__name__)
