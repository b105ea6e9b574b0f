"""Pickles name the private module of each class and function, so released names must still load."""

import importlib
import sys
from types import ModuleType

# Each module that a release had and that is now gone, and where its names went.
_MOVED = {
    "_codec._header": ["_files.codec.header"],
    "_dense": ["_models.dense"],
    "_factorize": ["_fitting.solver"],
    "_hermite": ["_fitting.hermite"],
    "_io._models": ["_files.saving"],
    "_lattice._grid": ["_models.lattice.grid"],
    "_lattice._model": ["_models.lattice.surface"],
    "_local.model": ["_models.local.patches"],
    "_model": ["_models.model"],
    "_points": ["_numerics.points"],
    "_sampling": ["_numerics.hammersley"],
    "_select.folds": ["_choosing.folds"],
    "_select.k_fold": ["_choosing.k_fold"],
    "_select.leave_one_out": ["_choosing.leave_one_out"],
    "_select.validation_map": ["_choosing.validation_map"],
    "_select.widths": ["_choosing.widths"],
    "_solve": ["_kernels.system"],
    "_status": ["_models.status"],
    "scipy._system": ["scipy._lenient"],
    "terrain._database": ["_files.database.tiles"],
    "terrain._report": ["_files.codec.report"],
}


class _Former(ModuleType):
    """Stands in for a module that is gone."""

    def __getattr__(self, name: str) -> object:
        if not name.startswith("__"):
            for place in _MOVED.get(self.__name__.removeprefix("rbfjax."), ()):
                if hasattr(module := importlib.import_module(f"rbfjax.{place}"), name):
                    return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def answer_to_former_names() -> None:
    packages = {name.partition(".")[0] for name in _MOVED if name.startswith("_")}
    for name in packages | _MOVED.keys():
        sys.modules[f"rbfjax.{name}"] = _Former(f"rbfjax.{name}")
