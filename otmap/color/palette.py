"""Learn the map between the colours of two pictures."""

from dataclasses import replace
from typing import Any

import numpy as np

from otmap.color.inputs import as_picture
from otmap.color.thickening import thickened
from otmap.errors import DataError
from otmap.fitting.fit import fit
from otmap.samples.resampling import weighted_order
from otmap.training.settings import Settings
from otmap.transport.transport_map import TransportMap

CHANNELS = ["red", "green", "blue"]
DEFAULT_OBJECTIVE = "semidual"
_DEFAULT_ARCH = "mlp[form=gradient,fourier=0]"
_DEFAULT_STEPS, _BRIEF_RATE = 550, 0.04
#: Colours to learn on: for the default steps, and for a budget of the user's.
_FEW_COLORS, _COLORS = 32_000, 200_000
_PIXELS_PER_COLOR = 10
# Colours are blurred by about one 8-bit level. That breaks their ties, and keeps the map from
# tearing neighbouring levels apart, which would show as bands.
_BLUR = 1.2 / 255


def sample_colors(picture: Any, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `n` RGB values from 0 to 1 from `picture` with `rng`, weighting pixels by opacity.

    Examples:
        >>> import numpy as np, otmap.color
        >>> black = np.zeros((8, 8, 3), "uint8")
        >>> colors = otmap.color.sample_colors(black, 5, np.random.default_rng(0))
    """
    picture = as_picture(picture)
    height, width, _ = picture.color.shape
    pixels = rng.integers(height * width, size=n)
    if picture.alpha is not None and picture.alpha.min() < picture.white:
        visible = np.flatnonzero(picture.alpha)
        if not len(visible):
            raise DataError("The image is wholly transparent, so it has no colours. Use another.")
        pixels = visible[rng.integers(len(visible), size=n)]
        pixels = pixels[
            weighted_order(picture.alpha[np.divmod(pixels, width)] / picture.white, rng)
        ]
    return np.broadcast_to(picture.color[np.divmod(pixels, width)], (n, 3)) / picture.white


def _even_sample(picture: Any, n: int, rng: np.random.Generator) -> np.ndarray:
    """Spaced evenly along a Z-order curve, so that few colours have the shares of many."""
    colors = sample_colors(picture, n * _PIXELS_PER_COLOR, rng)
    spread = sum((np.arange(256) >> bit & 1) << 3 * bit for bit in range(8))
    places = np.asarray(spread)[(colors * 255).astype(np.uint8)] @ np.array([2, 4, 1])
    return colors[
        rng.permutation(places.argsort(kind="stable")[_PIXELS_PER_COLOR // 2 :: _PIXELS_PER_COLOR])
    ]


def fit_palette(
    source: Any, style: Any, objective: Any = DEFAULT_OBJECTIVE, **options: Any
) -> TransportMap:
    """Learn the map from one picture's RGB values to another's.

    Args:
        source: A `Picture`, a path, a Pillow image, or an array with its channels last.
        style: The picture whose colours to take, likewise.
        objective: A name, a spec or an instance.
        **options: Those of `otmap.fit`.

    Examples:
        >>> import numpy as np, otmap.color
        >>> photo, style = np.random.default_rng(0).integers(256, size=(2, 8, 8, 3), dtype="uint8")
        >>> T = otmap.color.fit_palette(photo, style, "gaussian")
    """
    options = {name: value for name, value in options.items() if value is not None}
    checked = Settings(seed=options.get("seed", 0), steps=options.get("steps"))
    rng, count = np.random.default_rng(checked.seed), _COLORS
    if options.get("preset") != "paper":
        if objective in (DEFAULT_OBJECTIVE, "dpot"):
            options.setdefault("arch", _DEFAULT_ARCH)
        if "time" not in options:
            options.setdefault("steps", _DEFAULT_STEPS)
            count = _FEW_COLORS if options["steps"] <= _DEFAULT_STEPS else _COLORS
            if objective == DEFAULT_OBJECTIVE and count == _FEW_COLORS:
                options.setdefault("learning_rate", _BRIEF_RATE)
    x, y = (_even_sample(picture, count, rng) for picture in (source, style))
    grey = [bool((colors == colors[:, :1]).all()) for colors in (x, y)]
    x, y = thickened(x, y, rng), thickened(y, x, rng)
    x, y = (colors + rng.normal(0, _BLUR, colors.shape) for colors in (x, y))
    options = {"diagnose": False, "validate": False, "bounds": None} | options
    transport = fit(x, y, objective, columns=CHANNELS, **options)
    transport.provenance = replace(transport.provenance, grey_source=grey[0], grey_target=grey[1])
    transport.info["color"] = {"grey_source": grey[0], "grey_target": grey[1]}
    return transport
