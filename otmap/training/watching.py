"""Let the user follow a fit: by a callback after each step, and by a curve of the map's error."""

from collections.abc import Callable
from typing import Any


class StepRecord(dict[str, Any]):
    """What a `callback` gets after each step. It is a dict whose keys are also attributes.

    Attributes:
        step: The steps so far, from 1, over all the candidates, folds and refits of the fit.
        seconds: The seconds so far, without those spent in callbacks and on curves.
        loss: The loss of this step.
        stage: What is being trained, such as "semidual, all points".
        group: The group of parameters that took this step: "map", unless the recipe has others.
        figures: What the objective passed to `learner.log` in this step. These are keys too.

    Examples:
        >>> import otmap
        >>> seen = []
        >>> result = otmap.run("dpot", samples=200, eval_points=64, steps=2, callback=seen.append)
        >>> [record.step for record in seen]
        [1, 2]
    """

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"This step has no '{name}', only {', '.join(self)}.") from None


#: It stops the fit by returning True.
Callback = Callable[[StepRecord], object]
