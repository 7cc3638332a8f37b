"""Parts of the core that are there for plugins to use."""

from typing import TYPE_CHECKING

from otmap._lazy import lazy_exports

if TYPE_CHECKING:
    from otmap.cache import cache_folder as cache_folder
    from otmap.cores import usable_cores as usable_cores
    from otmap.evaluation.conjugate import conjugate_point as conjugate_point
    from otmap.evaluation.distances import energy_distance as energy_distance
    from otmap.evaluation.distances import sliced_w2 as sliced_w2
    from otmap.host import imported as imported
    from otmap.host import pot as pot
    from otmap.interfaces.clouds import check_memory as check_memory
    from otmap.kernels.blas import matrix_at as matrix_at
    from otmap.kernels.blas import product as product
    from otmap.kernels.compiler import inner_kernel as inner_kernel
    from otmap.kernels.compiler import kernel as kernel
    from otmap.kernels.compiler import loose_kernel as loose_kernel
    from otmap.kernels.waiting import TURN as TURN
    from otmap.kernels.waiting import await_turn as await_turn
    from otmap.kernels.waiting import yield_turn as yield_turn
    from otmap.limits import MAX_DIMENSIONS as MAX_DIMENSIONS
    from otmap.progress import ProgressBar as ProgressBar
    from otmap.samples.knots import broken_line as broken_line
    from otmap.samples.knots import by_condition as by_condition
    from otmap.samples.knots import matching_knots as matching_knots
    from otmap.samples.resampling import weighted_order as weighted_order
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "otmap.cache": ["cache_folder"],
            "otmap.cores": ["usable_cores"],
            "otmap.evaluation.conjugate": ["conjugate_point"],
            "otmap.evaluation.distances": ["energy_distance", "sliced_w2"],
            "otmap.interfaces.clouds": ["check_memory"],
            "otmap.kernels.blas": ["matrix_at", "product"],
            "otmap.kernels.compiler": ["inner_kernel", "kernel", "loose_kernel"],
            "otmap.kernels.waiting": ["TURN", "await_turn", "yield_turn"],
            "otmap.limits": ["MAX_DIMENSIONS"],
            "otmap.host": ["imported", "pot"],
            "otmap.progress": ["ProgressBar"],
            "otmap.samples.knots": ["broken_line", "by_condition", "matching_knots"],
            "otmap.samples.resampling": ["weighted_order"],
        },
    )
