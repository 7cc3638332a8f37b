"""The scale on which a cytometer's values are usually compared."""

from collections.abc import Sequence

import numpy as np

from otmap.metadata.channels import instrument_of, is_scatter, marker_key
from otmap.registry import Spec

_COFACTORS = {"mass": 5, "flow": 150, "spectral": 6000}
#: Values that stay below this have been transformed already.
_RAW = 50.0
_SKEWED = 1.5


def usual_transform(
    points: np.ndarray, columns: Sequence[str] | None, instrument: str = ""
) -> tuple[str, str] | None:
    """A transform for raw values, and what they were taken for; None if they need none."""
    if np.quantile(points, 0.999, axis=0).max() < _RAW:
        return None
    instrument = instrument or instrument_of(columns or ())
    if not instrument:
        centred = points - points.mean(0)
        skewed = np.mean(centred**3, 0) > _SKEWED * np.mean(centred**2, 0) ** 1.5
        counts = points.min() >= 0 and skewed.mean() > 0.5 and np.mean(points < 5) > 0.1
        return ("arcsinh[cofactor=5]", "raw counts with long tails") if counts else None
    options: dict[str, float] = {"cofactor": _COFACTORS[instrument]}
    for name, values in zip(columns or (), points.T, strict=False):
        # Scatter is read on a linear scale, which a large cofactor keeps.
        if is_scatter(name) and not set(name) & set(",=[]"):
            options[name] = max(options["cofactor"], float(f"{np.median(np.abs(values)):.0e}"))
    return str(Spec("arcsinh", options)), f"raw {instrument}-cytometry values"


def by_column_name(
    transform: str | None, columns: Sequence[str] | None, markers: Sequence[str] | None
) -> str | None:
    """The same transform, with a cofactor that was given for a marker under its column's name."""
    if transform is None or not columns or not markers:
        return transform
    spec = Spec.parse(transform)
    names = {marker_key(marker): name for marker, name in zip(markers, columns, strict=True)}
    options = {
        k if k in columns else names.get(marker_key(k), k): v for k, v in spec.options.items()
    }
    return str(Spec(spec.name, options))
