"""Keeps the names of released modules working after their files have moved.

An old name gives the very module of the new one, so classes, settings and pickles are shared.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import CodeType, ModuleType
from typing import Any

_TABLE = {
    "benchmarks.accuracy": "benchmarks._research.accuracy.single",
    "benchmarks.bench": "benchmarks.speed.bench",
    "benchmarks.bench_command": "benchmarks.speed.command",
    "benchmarks.bench_report": "benchmarks.speed.report",
    "benchmarks.bench_tables": "benchmarks.speed.tables",
    "benchmarks.c_binding": "benchmarks._research.hosts.c_binding",
    "benchmarks.c_library": "benchmarks._research.hosts.c_library",
    "benchmarks.charts": "benchmarks.report.charts",
    "benchmarks.conditions": "runtime._system.conditions",
    "benchmarks.datasets": "benchmarks.quality.datasets",
    "benchmarks.engines": "benchmarks._research.hosts.engines",
    "benchmarks.eval_command": "benchmarks.quality.command",
    "benchmarks.eval_report": "benchmarks.quality.report",
    "benchmarks.evaluation": "benchmarks.quality.evaluation",
    "benchmarks.growth": "benchmarks._research.lead.growth",
    "benchmarks.hosts": "benchmarks._research.hosts",
    "benchmarks.latency": "benchmarks.speed.latency",
    "benchmarks.lead": "benchmarks._research.lead.command",
    "benchmarks.matmul_peak": "benchmarks.speed.matmul_peak",
    "benchmarks.measurement": "benchmarks.speed.measurement",
    "benchmarks.metrics": "benchmarks.quality.metrics",
    "benchmarks.page": "benchmarks.report.page",
    "benchmarks.paper_cache": "benchmarks.paper.cache",
    "benchmarks.paper_classes": "benchmarks.paper.classes",
    "benchmarks.paper_data": "benchmarks.paper.data",
    "benchmarks.paper_features": "benchmarks.paper.features",
    "benchmarks.paper_figures": "benchmarks.paper.figures",
    "benchmarks.paper_graph": "benchmarks.paper.graph",
    "benchmarks.paper_speed": "benchmarks.paper.speed",
    "benchmarks.paper_study": "benchmarks.paper.study",
    "benchmarks.paper_tables": "benchmarks.paper.tables",
    "benchmarks.paper_tasks": "benchmarks.paper.tasks",
    "benchmarks.paper_trial": "benchmarks.paper.trial",
    "benchmarks.parts": "benchmarks.demo.parts",
    "benchmarks.peer_backends": "benchmarks._research.peers.backends",
    "benchmarks.peer_environment": "benchmarks._research.peers.environment",
    "benchmarks.peer_latency": "benchmarks._research.peers.latency",
    "benchmarks.peer_plot": "benchmarks._research.peers.plot",
    "benchmarks.peer_training": "benchmarks._research.peers.training",
    "benchmarks.peer_worker": "benchmarks._research.peers.worker",
    "benchmarks.peers": "benchmarks._research.peers",
    "benchmarks.product_graph": "benchmarks.speed.product_graph",
    "benchmarks.stages": "benchmarks.speed.stages",
    "benchmarks.startup": "benchmarks.speed.startup",
    "benchmarks.station": "benchmarks._research.hosts.station",
    "benchmarks.studies": "benchmarks._research.accuracy.single",
    "benchmarks.studies.accuracy": "benchmarks._research.accuracy.single",
    "benchmarks.studies.growth": "benchmarks._research.lead.growth",
    "benchmarks.text": "benchmarks.report.text",
    "benchmarks.triton_server": "benchmarks._research.hosts.triton_server",
    "benchmarks.yardstick": "benchmarks._research.accuracy.command",
    "export._building.distances": "export._building.head",
    "export.builder": "export._building.builder",
    "export.building": "export._building",
    "export.building.distances": "export._building.head",
    "export.calibration": "export._precision.calibration",
    "export.cnn": "export._building.cnn",
    "export.distances": "export._building.head",
    "export.graph": "export._building.graph",
    "export.half": "export._precision.half",
    "export.int8": "export._precision.int8",
    "export.pixels": "export._building.pixels",
    "export.precision": "export._precision",
    "export.probe": "export._building.probe",
    "export.rounding": "export._precision.rounding",
    "export.transformer": "export._building.transformer",
    "runtime.archive": "runtime._archive",
    "runtime.backends": "runtime._backends",
    "runtime.decode": "runtime._imaging.decode",
    "runtime.frames": "runtime._imaging.frames",
    "runtime.images": "runtime._imaging.images",
    "runtime.imaging": "runtime._imaging",
    "runtime.infer": "runtime._archive.command",
    "runtime.jobs": "runtime._archive.jobs",
    "runtime.journal": "runtime._archive.journal",
    "runtime.overlay": "runtime._imaging.overlay",
    "runtime.prepare": "runtime._imaging.prepare",
    "runtime.ray_cluster": "runtime._archive.ray_cluster",
    "runtime.ray_scoring": "runtime._archive.ray_scoring",
    "runtime.reference": "runtime._backends.reference",
    "runtime.resize": "runtime._imaging.resize",
    "runtime.row_files": "runtime._archive.row_files",
    "runtime.rows": "runtime._archive.rows",
    "train.center": "train.paper.center",
    "train.data": "train._data.images",
    "train.encoders": "train._model.encoders",
    "train.fit_modes": "train._fit.fitting",
    "train.fit_paper": "train.paper.fitting",
    "train.head": "train._model.head",
    "train.layout": "train._model.layout",
    "train.modes": "train._fit.prototypes",
    "train.modes.closed_form": "train._fit.prototypes",
    "train.modes.rounds": "train._fit.fitting",
    "train.moments": "train.paper.moments",
    "train.network": "train._model.network",
    "train.online": "train.paper.online",
    "train.projector": "train.paper.projector",
    "train.summary": "train._fit.summary",
    "train.threshold": "train._fit.threshold",
    "train.weights": "train._model.weights",
}
MOVED = {f"normocc.{old}": f"normocc.{new}" for old, new in _TABLE.items()}
"""From each old name to today's. A folder that has moved takes its files along."""
_WAS_A_FOLDER_TOO = ("normocc.train.modes", "normocc.benchmarks.studies")


def present_name(name: str) -> str:
    parent, _, last = name.rpartition(".")
    return MOVED.get(name) or (f"{present_name(parent)}.{last}" if parent else name)


class _Alias:
    """The import system's finder and loader for the old names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if not name.startswith("normocc.") or (present := present_name(name)) == name:
            return None
        try:
            real = find_spec(present)
        except ModuleNotFoundError:  # What was its folder is now a file.
            return None
        return real and ModuleSpec(name, self, origin=real.origin)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        if name in _WAS_A_FOLDER_TOO:
            module.__path__ = []
            stand_for_module(name, MOVED[name])
        else:
            # An import gives whatever stands under its name in the end.
            sys.modules[name] = import_module(present_name(name))

    def get_code(self, name: str) -> CodeType:
        """For `python -m`."""
        real = find_spec(present_name(name))
        real = find_spec(f"{real.name}.__main__") if real and real.submodule_search_locations else real
        return real.loader.get_code(real.name)  # type: ignore[union-attr]


class _FormerModule(ModuleType):
    """A package with the name of a released module, whose contents are now in the module `__home__`."""

    def _home(self) -> ModuleType:
        return import_module(vars(self)["__home__"])

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [each for each in vars(self._home()) if not each.startswith("_")]
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._home(), name)

    def __setattr__(self, name: str, value: object) -> None:
        # The import system sets the package's own details and its submodules.
        own = name.startswith("__") or isinstance(value, ModuleType)
        vars(self if own else self._home())[name] = value

    def __delattr__(self, name: str) -> None:
        if name in vars(self):
            super().__delattr__(name)
        else:
            delattr(self._home(), name)

    def __dir__(self) -> list[str]:
        return sorted({*vars(self), *self.__all__})


def stand_for_module(package: str, home: str) -> None:
    """Let `package` offer all that the released module of its name did, from the module `home`."""
    vars(sys.modules[package])["__home__"] = home
    sys.modules[package].__class__ = _FormerModule


def moved_module(package: str, name: str) -> ModuleType:
    """A package's attribute for a module that has left it, as in `normocc.runtime.resize.resize`."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")


# First, so that a stale file from an earlier install cannot answer to an old name.
sys.meta_path.insert(0, _Alias())
