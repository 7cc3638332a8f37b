"""The colours of one photograph, carried to those of another."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from otmap import Problem, TransportMap
from otmap.color import Picture, read_image, recolor, sample_colors
from otmap.errors import MissingExtraError, install_hint
from otmap.toolkit import sliced_w2

#: Photographs that come with scikit-image; all are CC0 or in the public domain.
PHOTOGRAPHS = {
    "coffee": "coffee.png",
    "chelsea": "chelsea.png",
    "astronaut": "astronaut.png",
    "rocket": "rocket.jpg",
}
_MEASURED_COLORS = 20_000
_THUMBNAIL = 400


def photograph(name: str) -> Picture:
    """One of `PHOTOGRAPHS`, or the image at a path."""
    if name not in PHOTOGRAPHS:
        return read_image(name)
    package = find_spec("skimage")
    if package is None or package.origin is None:
        raise MissingExtraError(
            f"The photograph '{name}' comes with scikit-image: {install_hint('photos')}. "
            "Or name your own: color[source=a.png,target=b.jpg]."
        )
    return read_image(Path(package.origin).parent / "data" / PHOTOGRAPHS[name])


class Color(Problem):
    """`source` and `target` are paths of images, or coffee, chelsea, astronaut or rocket."""

    dim = 3
    samples = 200_000

    def __init__(self, source: str = "coffee", target: str = "rocket") -> None:
        self.source, self.target = photograph(source), photograph(target)

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return _continuous(self.source, n, rng)

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return _continuous(self.target, n, rng)

    def metrics(self, transport: TransportMap, rng: np.random.Generator) -> dict[str, float]:
        x, y = (sample_colors(side, _MEASURED_COLORS, rng) for side in (self.source, self.target))
        return {"sliced_w2": sliced_w2(transport(x).clip(0, 1), y, directions=64)}

    def draw(self, figure: Any, transport: TransportMap, rng: np.random.Generator) -> None:
        source, target = _thumbnail(self.source), _thumbnail(self.target)
        panels = {"source": source, "target": target, "mapped": recolor(source, transport)}
        if transport.has_inverse:
            panels["target, mapped back"] = recolor(target, transport, inverse=True)
        figure.set_size_inches(3 * len(panels), 2.4)
        for axis, (title, picture) in zip(
            figure.subplots(1, len(panels)), panels.items(), strict=True
        ):
            axis.imshow(
                np.broadcast_to(picture.color, (*picture.color.shape[:2], 3)) / picture.white
            )
            axis.set_title(title)
            axis.set_axis_off()

    def paper_settings(self) -> Mapping[str, Any]:
        arch = "modified-mlp[width=128,depth=3,activation=relu]"
        return {"arch": arch, "samples": 960_000, "steps": 1000, "n_gamma": 50, "inverse": True}


def _continuous(picture: Picture, n: int, rng: np.random.Generator) -> np.ndarray:
    """Colours spread evenly within their level, so that they have a density."""
    return sample_colors(picture, n, rng) + rng.uniform(-0.5, 0.5, (n, 3)) / picture.white


def _thumbnail(picture: Picture) -> Picture:
    step = 1 + max(picture.color.shape) // (2 * _THUMBNAIL)
    return Picture(picture.color[::step, ::step])
