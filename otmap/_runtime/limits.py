"""Sizes past which otmap refuses at once. docs/limits.md explains them."""

from otmap.errors import LimitError

MAX_DIMENSIONS = 4096
"""The most dimensions that a map is learnt in. Wider data needs principal components."""
MAX_COLUMNS = 65_536
#: Beyond this many values, the images of a sparse matrix are sparse too.
MAX_DENSE_RESULT = 2**27
MAX_CATEGORIES = 256
MAX_PARAMETERS = 100_000_000
MAX_MAP_FILE_BYTES = 2**31
MAX_PIXELS = 120_000_000
#: Values a side that `fit` trains on; a larger sample is thinned at random.
MAX_TRAINING_VALUES = 50_000_000


def check_limit(what: str, size: int, limit: int, cure: str) -> None:
    if size > limit:
        raise LimitError(f"{what}: {size:,}, and the limit is {limit:,}. {cure}")
