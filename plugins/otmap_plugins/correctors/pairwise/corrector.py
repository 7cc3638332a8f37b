"""The steps of the pairwise correction, in order."""

from otmap import Correction, Corrector, Experiment
from otmap_plugins.correctors.pairwise.anchor import barycenter, grown
from otmap_plugins.correctors.pairwise.fitter import Fitter
from otmap_plugins.correctors.pairwise.groups import set_apart, through_groups


class Pairwise(Corrector):
    """Fits each batch to an anchor: the reference with what it lacks, or the barycenter."""

    diagnoses_itself = True
    uses_global_generator = False

    def correct(self, experiment: Experiment) -> Correction:
        fitter, names = Fitter(experiment), list(experiment.batches)
        if experiment.reference is None:
            anchor, origin, rough = barycenter(fitter)
            apart = set_apart(fitter, rough)
            maps = fitter.final([name for name in names if name not in apart], anchor, origin)
            grouped, groups = through_groups(fitter, apart, anchor, maps)
            maps |= fitter.final([name for name in apart if name not in grouped], anchor, origin)
        else:
            anchor, maps = grown(fitter, fitter.rounds(names, experiment.reference), fitter.final)
            grouped, groups = through_groups(fitter, set_apart(fitter, maps), anchor, maps)
        maps |= grouped
        return Correction(maps, anchor, sorted(filter(fitter.is_small, maps)), groups)

    def extend(self, experiment: Experiment) -> Correction:
        assert experiment.reference is not None
        fitter = Fitter(experiment)
        names = [name for name in experiment.batches if name != experiment.reference]
        maps = fitter.final(names, experiment.cells(experiment.reference))
        return Correction(maps, small=[*filter(fitter.is_small, names)])
