"""Parts of the core that are there for plugins to use."""

from typing import TYPE_CHECKING

from otmap._runtime.lazy import lazy_exports

if TYPE_CHECKING:
    from otmap._runtime.cache import cache_folder as cache_folder
    from otmap._runtime.cores import usable_cores as usable_cores
    from otmap._runtime.devices import single_threaded_kernels as single_threaded_kernels
    from otmap._runtime.host import imported as imported
    from otmap._runtime.host import pot as pot
    from otmap._runtime.kernels.blas import product as product
    from otmap._runtime.kernels.compiler import can_compile as can_compile
    from otmap._runtime.kernels.compiler import inner_kernel as inner_kernel
    from otmap._runtime.kernels.compiler import kernel as kernel
    from otmap._runtime.kernels.compiler import loose_kernel as loose_kernel
    from otmap._runtime.limits import MAX_DIMENSIONS as MAX_DIMENSIONS
    from otmap._runtime.progress import ProgressBar as ProgressBar
    from otmap._runtime.randomness import generator as generator
    from otmap.evaluation.conjugate import conjugate_point as conjugate_point
    from otmap.evaluation.distances import energy_distance as energy_distance
    from otmap.evaluation.distances import energy_test as energy_test
    from otmap.evaluation.distances import sliced_w2 as sliced_w2
    from otmap.evaluation.optimality import monge_gap as monge_gap
    from otmap.evaluation.optimality import twist as twist
    from otmap.interfaces.clouds import check_memory as check_memory
    from otmap.samples.bounds import is_spike as is_spike
    from otmap.samples.bounds import natural_bounds as natural_bounds
    from otmap.samples.bounds import spikes as spikes
    from otmap.samples.knots import broken_line as broken_line
    from otmap.samples.knots import by_condition as by_condition
    from otmap.samples.knots import matching_knots as matching_knots
    from otmap.samples.resampling import weighted_order as weighted_order
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "otmap._runtime.cache": ["cache_folder"],
            "otmap._runtime.cores": ["usable_cores"],
            "otmap.evaluation.conjugate": ["conjugate_point"],
            "otmap.evaluation.distances": ["energy_distance", "energy_test", "sliced_w2"],
            "otmap.evaluation.optimality": ["monge_gap", "twist"],
            "otmap.samples.bounds": ["is_spike", "natural_bounds", "spikes"],
            "otmap._runtime.devices": ["single_threaded_kernels"],
            "otmap.interfaces.clouds": ["check_memory"],
            "otmap._runtime.kernels.blas": ["matrix_at", "product"],
            "otmap._runtime.kernels.compiler": [
                "can_compile",
                "inner_kernel",
                "kernel",
                "loose_kernel",
            ],
            "otmap._runtime.kernels.waiting": ["TURN", "await_turn", "yield_turn"],
            "otmap._runtime.limits": ["MAX_DIMENSIONS"],
            "otmap._runtime.host": ["imported", "pot"],
            "otmap._runtime.progress": ["ProgressBar"],
            "otmap.samples.knots": ["broken_line", "by_condition", "matching_knots"],
            "otmap.samples.resampling": ["weighted_order"],
            "otmap._runtime.randomness": ["generator"],
        },
        unlisted=["TURN", "await_turn", "matrix_at", "yield_turn"],
    )
