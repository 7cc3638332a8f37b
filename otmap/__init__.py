"""Learn, check and reuse optimal-transport maps from two unpaired samples."""

from typing import TYPE_CHECKING

from otmap._compat import moved as _moved  # noqa: F401
from otmap._runtime.lazy import lazy_exports
from otmap._version import __version__ as __version__

if TYPE_CHECKING:
    from otmap.correction.objects import correct as correct
    from otmap.errors import DataError as DataError
    from otmap.errors import OtmapError as OtmapError
    from otmap.errors import OtmapWarning as OtmapWarning
    from otmap.errors import SpecError as SpecError
    from otmap.evaluation.evaluate import evaluate as evaluate
    from otmap.fitting.fit import fit as fit
    from otmap.fitting.runs import Run as Run
    from otmap.fitting.runs import run as run
    from otmap.interfaces.balancer import Balance as Balance
    from otmap.interfaces.balancer import Balancer as Balancer
    from otmap.interfaces.balancer import BalanceSettings as BalanceSettings
    from otmap.interfaces.balancer import Mixture as Mixture
    from otmap.interfaces.balancer import Population as Population
    from otmap.interfaces.balancer import TwoSamples as TwoSamples
    from otmap.interfaces.batch import Batch as Batch
    from otmap.interfaces.batch import Pair as Pair
    from otmap.interfaces.batch import Plan as Plan
    from otmap.interfaces.corrector import Cells as Cells
    from otmap.interfaces.corrector import Correction as Correction
    from otmap.interfaces.corrector import CorrectionSettings as CorrectionSettings
    from otmap.interfaces.corrector import Corrector as Corrector
    from otmap.interfaces.corrector import Experiment as Experiment
    from otmap.interfaces.corrector import FitRequest as FitRequest
    from otmap.interfaces.cost import Cost as Cost
    from otmap.interfaces.map import Affine as Affine
    from otmap.interfaces.map import Map as Map
    from otmap.interfaces.metric import Bin as Bin
    from otmap.interfaces.metric import Case as Case
    from otmap.interfaces.metric import CorrectedBatches as CorrectedBatches
    from otmap.interfaces.metric import Evidence as Evidence
    from otmap.interfaces.metric import Flag as Flag
    from otmap.interfaces.metric import Measurement as Measurement
    from otmap.interfaces.metric import Metric as Metric
    from otmap.interfaces.metric import Remedies as Remedies
    from otmap.interfaces.objective import Candidate as Candidate
    from otmap.interfaces.objective import Estimator as Estimator
    from otmap.interfaces.objective import Learner as Learner
    from otmap.interfaces.objective import Objective as Objective
    from otmap.interfaces.problem import Problem as Problem
    from otmap.interfaces.recipe import ParameterGroup as ParameterGroup
    from otmap.interfaces.recipe import Recipe as Recipe
    from otmap.interfaces.recipe import Task as Task
    from otmap.interfaces.sample_problem import SampleProblem as SampleProblem
    from otmap.interfaces.solver import Coupling as Coupling
    from otmap.interfaces.solver import CouplingSolver as CouplingSolver
    from otmap.registry import Component as Component
    from otmap.registry import Spec as Spec
    from otmap.registry import hookimpl as hookimpl
    from otmap.samples.describing import describe_columns as describe_columns
    from otmap.suites.compare import compare as compare
    from otmap.suites.compare import load_comparison as load_comparison
    from otmap.suites.comparison import Comparison as Comparison
    from otmap.suites.correctors.ranking import CorrectorComparison as CorrectorComparison
    from otmap.training.watching import StepRecord as StepRecord
    from otmap.transport.batch_map import BatchMap as BatchMap
    from otmap.transport.coupling import couple as couple
    from otmap.transport.diagnosis import Diagnosis as Diagnosis
    from otmap.transport.storage import load as load
    from otmap.transport.transport_map import TransportMap as TransportMap
else:
    __getattr__, __dir__, __all__ = lazy_exports(__name__)
