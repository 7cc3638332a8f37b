"""The import paths of released modules that have moved. Each gives the module itself."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "otmap.io.atomic": "otmap.io.output.atomic",
    "otmap.io.folders": "otmap.io.output.folders",
    "otmap.io.table": "otmap.io.tables.table",
    "otmap.io.numbers": "otmap.io.tables.numbers",
    "otmap.io.options": "otmap.io.tables.options",
    "otmap.io.textfile": "otmap.io.text.encoding",
    "otmap.io.records": "otmap.io.text.cell_ranges",
    "otmap.io.dialect": "otmap.io.text.dialect",
    "otmap.io.header": "otmap.io.text.data_rows",
    "otmap.io.first_row": "otmap.io.text.names_or_data",
    "otmap.io.names": "otmap.io.columns.lookup",
    "otmap.io.roles": "otmap.io.columns.roles",
    "otmap.io.matching": "otmap.io.columns.choice",
    "otmap.io.categories": "otmap.io.columns.categories",
    "otmap.io.arrays": "otmap.io.formats.arrays",
    "otmap.io.delimited": "otmap.io.formats.delimited",
    "otmap.io.excel": "otmap.io.formats.excel",
    "otmap.io.fcs": "otmap.io.formats.fcs",
    "otmap.io.h5ad": "otmap.io.formats.h5ad",
    "otmap.io.parquet": "otmap.io.formats.parquet",
    "otmap.io.images": "otmap.io.formats.images",
    "otmap.io.pair": "otmap.io.reading.pair",
    "otmap.io.side": "otmap.io.reading.side",
    "otmap.io.reservoir": "otmap.io.reading.reservoir",
    "otmap.transport.points": "otmap.samples.points",
    "otmap.transport.conditions": "otmap.samples.conditions",
    "otmap.transport.coordinates": "otmap.samples.coordinates",
    "otmap.training.dataset": "otmap.samples.dataset",
    "otmap.training.grouping": "otmap.samples.grouping",
    "otmap.training.workers": "otmap._runtime.workers",
    "otmap.training.gaussian": "otmap.samples.gaussian",
    "otmap.training.problem_data": "otmap.samples.problem_data",
    "otmap.cache": "otmap._runtime.cache",
    "otmap.cores": "otmap._runtime.cores",
    "otmap.devices": "otmap._runtime.devices",
    "otmap.host": "otmap._runtime.host",
    "otmap.limits": "otmap._runtime.limits",
    "otmap.progress": "otmap._runtime.progress",
    "otmap.randomness": "otmap._runtime.randomness",
    "otmap.workers": "otmap._runtime.workers",
    "otmap.kernels": "otmap._runtime.kernels",
    "otmap.foreign": "otmap.interfaces.foreign",
    "otmap.coupling": "otmap.transport.coupling",
    "otmap.applying": "otmap.transport.applying",
    "otmap.runs": "otmap.fitting.runs",
    "otmap.suites.page": "otmap.drawing.page",
    "otmap.training.fit": "otmap.fitting.fit",
    "otmap.training.selection": "otmap._compat.selection",
    "otmap.training.holdout": "otmap.fitting.holdout",
    "otmap.training.clock": "otmap.fitting.clock",
    "otmap.training.finishing": "otmap.fitting.finishing",
    "otmap.training.salvage": "otmap.fitting.salvage",
    "otmap.training.identity": "otmap.fitting.identity",
    "otmap.training.stages": "otmap.fitting.trials",
    "otmap.kernels.blas": "otmap._runtime.kernels.blas",
    "otmap.kernels.compiler": "otmap._runtime.kernels.compiler",
    "otmap.kernels.soap": "otmap._runtime.kernels.soap",
    "otmap.kernels.waiting": "otmap._runtime.kernels.waiting",
    "otmap.suites.child": "otmap.execution.child",
    "otmap.suites.cluster": "otmap._compat.suite_workers",
    "otmap.suites.processes": "otmap._compat.suite_workers",
}


class MovedModules(MetaPathFinder, Loader):
    """Stands last among Python's finders, and answers to these names alone."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


sys.meta_path.append(MovedModules())
