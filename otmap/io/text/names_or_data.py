"""Whether a table's first row is data or names the columns."""

import re
import unicodedata

import numpy as np

from otmap.io.tables.numbers import is_missing, is_quantity, loose_value


def is_header(names: list[str], below: list[list[str]], numeric: list[int]) -> bool | None:
    """None if it cannot be told."""
    if not numeric:
        return True
    numbers = [j for j in numeric if is_quantity(names[j])]
    words = [j for j in numeric if j not in numbers and not is_missing(names[j])]
    first = unicodedata.normalize("NFKC", names[0])
    if len(names) == 1 and words and re.search(r"(^|\s)[+-]?\d+[.,]\d+$", first):
        return None  # a lone column has no neighbours to show that this is a bad cell
    if not numbers:
        return bool(words)
    top = np.array([loose_value(names[j]) for j in numbers], float)
    body = np.array([[loose_value(row[j]) for j in numbers] for row in below[:100]], float)
    body = body[np.isfinite(body).all(axis=1)] if below else body
    verdict = _numbers_are_names(top, body) if len(body) and np.isfinite(top).all() else False
    if words:
        return True if verdict is not False or len(words) > 2 * len(numbers) else None
    if not names[0] and verdict is None:  # the corner above pandas' index
        return True
    return verdict


@np.errstate(all="ignore")
def _numbers_are_names(top: np.ndarray, body: np.ndarray) -> bool | None:
    """Whether a first row such as 0, 1, 2 or 400, 410, 420 is unlike the rows below it."""
    steps, count = np.diff(top), len(top)
    whole = np.all(top == top.round())
    fractions = np.mean(body != body.round())
    if count == 1:
        return None if top[0] == 0 and fractions == 1 and len(body) >= 5 else False
    if np.array_equal(top, np.arange(count)):  # what pandas calls unnamed columns
        if fractions > 0.5 or count > 5:
            return True
        return None if count > 2 or (len(body) >= 10 and np.all(top < body.min(axis=0))) else False
    if not (np.all(steps > 0) or np.all(steps < 0)):
        return None if whole and count > 2 and fractions == 1 and top.all() else False
    low, high = body.min(axis=0), body.max(axis=0)
    distance = np.maximum(low - top, top - high)
    far = len(body) >= 3 and np.mean(distance > 5 * (high - low)) > 0.7
    ordered_below = np.mean(np.all(np.diff(body) * steps[0] > 0, axis=1)) > 0.2
    even = count > 2 and np.allclose(steps, steps[0], rtol=0.02)
    unlike = whole and fractions > 0.95 and len(body) >= 3
    if (count >= 10 and not ordered_below) or (even and far) or (far and unlike):
        return True
    return None if far or unlike or (even and count > 3 and not ordered_below) else False
