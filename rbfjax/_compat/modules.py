"""Standing in for the modules that a release had, and that are now gone."""

import importlib
import sys
from types import ModuleType

from rbfjax._compat import classes

_PACKAGES = (
    *("_codec", "_io", "_lattice", "_local", "_select"),
    *("_fitting.local", "_kernels", "_models.lattice", "_numerics"),
)
# Where the names of each went. Those that `classes` has are found there first.
_MOVED: dict[str, tuple[str, ...]] = {
    # Of 306e953.
    "_codec._header": ("_files.codec.header",),
    "_dense": ("_fitting.weights",),
    "_factorize": ("_fitting.solvers.factorize",),
    "_hermite": ("_fitting.hermite",),
    "_io._models": ("_files.saving",),
    "_lattice._grid": ("_models.grids.grid",),
    "_lattice._model": ("_models.grids.surface",),
    "_local.model": ("_models.local.table",),
    "_model": ("_models.model",),
    "_points": ("_core.arrays.points",),
    "_sampling": ("_training.hammersley",),
    "_select.folds": ("_choosing.folds",),
    "_select.k_fold": ("_choosing.k_fold",),
    "_select.leave_one_out": ("_choosing.leave_one_out",),
    "_select.validation_map": ("_choosing.validation_map",),
    "_select.widths": ("_choosing.widths",),
    "_status": ("_models.status",),
    "scipy._system": (),
    "terrain._database": ("_files.database.tiles",),
    "terrain._report": ("_files.codec.report",),
    # Of 9e0fc8c.
    "_fitting.exact": (),
    "_fitting.kriging": (),
    "_fitting.labelled_solver": (),
    "_fitting.local.fit": (),
    "_fitting.local.guide": (),
    "_fitting.local.host_fit": (),
    "_fitting.local.layout": ("_eager.patches.layout",),
    "_fitting.local.plan": (),
    "_fitting.local_solver": (),
    "_fitting.neighbourhoods": (),
    "_fitting.problem": (),
    "_fitting.solver": ("_fitting.solvers.factorize",),
    "_kernels.system": (),
    "_models.collocation": (),
    "_models.dense": ("_fitting.weights",),
    "_models.hermite": ("_models.sums.hermite",),
    "_models.lattice.axis": (),
    "_models.lattice.grid": ("_models.grids.grid",),
    "_models.lattice.spline": (),
    "_models.lattice.surface": ("_models.grids.surface",),
    "_models.local.patches": ("_models.local.table",),
    "_models.stencils": (),
    "_numerics.hammersley": ("_training.hammersley",),
    "_numerics.points": ("_core.arrays.points",),
    "scipy._lenient": (),
}


class _Former(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name in classes.FORMER:
            return classes.FORMER[name]
        if not name.startswith("__"):
            for place in _MOVED.get(self.__name__.removeprefix("rbfjax."), ()):
                if hasattr(module := importlib.import_module(f"rbfjax.{place}"), name):
                    return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def answer_to_former_names() -> None:
    # This name of a module of 306e953 is now a package's.
    vars(importlib.import_module("rbfjax._solve"))["System"] = classes.FORMER["System"]
    for name in (*_PACKAGES, *_MOVED):
        sys.modules[f"rbfjax.{name}"] = _Former(f"rbfjax.{name}")
