"""A corrector: give every column the same mean and standard deviation in all batches."""

import numpy as np

from otmap import Affine, Correction, Corrector, Experiment


class Standardise(Corrector):
    def correct(self, experiment: Experiment) -> Correction:
        moments = {}
        for name in experiment.batches:
            points = experiment.points(name)
            moments[name] = points.mean(0), points.std(0)
        if experiment.reference is None:
            goal_mean, goal_spread = np.mean(list(moments.values()), axis=0)
        else:
            goal_mean, goal_spread = moments.pop(experiment.reference)
        maps = {}
        for name, (mean, spread) in moments.items():
            gain = np.divide(goal_spread, spread, out=np.ones_like(spread), where=spread > 0)
            maps[name] = Affine.of(gain, goal_mean - gain * mean)
        return Correction(maps)
