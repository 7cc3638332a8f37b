"""Users' files in and out. Nothing here knows about maps or imports torch."""

from typing import TYPE_CHECKING

from otmap._runtime.lazy import lazy_exports

if TYPE_CHECKING:
    from otmap.io.mapping import MapReport as MapReport
    from otmap.io.mapping import map_file as map_file
    from otmap.io.mapping import write_points as write_points
    from otmap.io.output.atomic import atomic_output as atomic_output
    from otmap.io.output.atomic import check_output as check_output
    from otmap.io.reading.pair import FileSamples as FileSamples
    from otmap.io.reading.pair import Fitted as Fitted
    from otmap.io.reading.pair import Pair as Pair
    from otmap.io.reading.pair import read_pair as read_pair
    from otmap.io.tables.options import ReadOptions as ReadOptions
    from otmap.io.tables.options import Selection as Selection
else:
    __getattr__, __dir__, __all__ = lazy_exports(__name__, unlisted=["Pair"])
