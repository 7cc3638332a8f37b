"""Learn, check and reuse optimal-transport maps from two unpaired samples."""

from typing import TYPE_CHECKING

from otmap import _moved as _moved
from otmap._lazy import lazy_exports
from otmap._version import __version__ as __version__

if TYPE_CHECKING:
    from otmap.correction.objects import correct as correct
    from otmap.coupling import couple as couple
    from otmap.errors import DataError as DataError
    from otmap.errors import OtmapError as OtmapError
    from otmap.errors import OtmapWarning as OtmapWarning
    from otmap.errors import SpecError as SpecError
    from otmap.evaluation.evaluate import evaluate as evaluate
    from otmap.interfaces.batch import Batch as Batch
    from otmap.interfaces.batch import Pair as Pair
    from otmap.interfaces.batch import Plan as Plan
    from otmap.interfaces.map import Map as Map
    from otmap.interfaces.objective import Candidate as Candidate
    from otmap.interfaces.objective import Estimator as Estimator
    from otmap.interfaces.objective import Learner as Learner
    from otmap.interfaces.objective import Objective as Objective
    from otmap.interfaces.problem import Problem as Problem
    from otmap.interfaces.recipe import Recipe as Recipe
    from otmap.interfaces.recipe import Task as Task
    from otmap.interfaces.solver import Coupling as Coupling
    from otmap.interfaces.solver import CouplingSolver as CouplingSolver
    from otmap.registry import Component as Component
    from otmap.registry import Spec as Spec
    from otmap.registry import hookimpl as hookimpl
    from otmap.runs import run as run
    from otmap.suites.compare import compare as compare
    from otmap.suites.compare import load_comparison as load_comparison
    from otmap.training.fit import fit as fit
    from otmap.transport.batch_map import BatchMap as BatchMap
    from otmap.transport.diagnosis import Diagnosis as Diagnosis
    from otmap.transport.storage import load as load
    from otmap.transport.transport_map import TransportMap as TransportMap
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            ".correction.objects": ["correct"],
            ".transport.batch_map": ["BatchMap"],
            ".coupling": ["couple"],
            ".errors": ["DataError", "OtmapError", "OtmapWarning", "SpecError"],
            ".evaluation.evaluate": ["evaluate"],
            ".interfaces.batch": ["Batch", "Pair", "Plan"],
            ".interfaces.map": ["Map"],
            ".interfaces.objective": ["Candidate", "Estimator", "Learner", "Objective"],
            ".interfaces.problem": ["Problem"],
            ".interfaces.recipe": ["Recipe", "Task"],
            ".interfaces.solver": ["Coupling", "CouplingSolver"],
            ".registry": ["Component", "Spec", "hookimpl"],
            ".runs": ["run"],
            ".suites.compare": ["compare", "load_comparison"],
            ".training.fit": ["fit"],
            ".transport.diagnosis": ["Diagnosis"],
            ".transport.storage": ["load"],
            ".transport.transport_map": ["TransportMap"],
        },
    )
