"""Parts of the core that are there for plugins to use."""

from typing import TYPE_CHECKING

from otmap._runtime.lazy import lazy_exports

if TYPE_CHECKING:
    from otmap._runtime.cache import cache_folder as cache_folder
    from otmap._runtime.cores import usable_cores as usable_cores
    from otmap._runtime.devices import single_threaded_kernels as single_threaded_kernels
    from otmap._runtime.host import imported as imported
    from otmap._runtime.host import pot as pot
    from otmap._runtime.kernels.blas import matrix_at as matrix_at
    from otmap._runtime.kernels.blas import product as product
    from otmap._runtime.kernels.compiler import can_compile as can_compile
    from otmap._runtime.kernels.compiler import inner_kernel as inner_kernel
    from otmap._runtime.kernels.compiler import kernel as kernel
    from otmap._runtime.kernels.compiler import loose_kernel as loose_kernel
    from otmap._runtime.kernels.waiting import await_turn as await_turn
    from otmap._runtime.kernels.waiting import yield_turn as yield_turn
    from otmap._runtime.limits import MAX_DIMENSIONS as MAX_DIMENSIONS
    from otmap._runtime.progress import ProgressBar as ProgressBar
    from otmap._runtime.randomness import generator as generator
    from otmap._runtime.tapes.lanes import Lanes as Lanes
    from otmap._runtime.tapes.routines import can_record as can_record
    from otmap._runtime.tapes.tape import Tape as Tape
    from otmap._runtime.tapes.turns import TURN as TURN
    from otmap.evaluation.conjugate import conjugate_point as conjugate_point
    from otmap.evaluation.cost_transform import cost_transform as cost_transform
    from otmap.evaluation.distances import energy_distance as energy_distance
    from otmap.evaluation.distances import energy_test as energy_test
    from otmap.evaluation.distances import sliced_w2 as sliced_w2
    from otmap.evaluation.optimality import monge_gap as monge_gap
    from otmap.evaluation.optimality import twist as twist
    from otmap.interfaces.clouds import check_memory as check_memory
    from otmap.samples.bounds import is_spike as is_spike
    from otmap.samples.bounds import natural_bounds as natural_bounds
    from otmap.samples.bounds import spikes as spikes
    from otmap.samples.covariates import comparable_rows as comparable_rows
    from otmap.samples.knots import broken_line as broken_line
    from otmap.samples.knots import by_condition as by_condition
    from otmap.samples.knots import matching_knots as matching_knots
    from otmap.samples.resampling import weighted_order as weighted_order
else:
    _RETIRED = ["TURN", "await_turn", "matrix_at", "yield_turn"]
    __getattr__, __dir__, __all__ = lazy_exports(__name__, unlisted=_RETIRED)
