"""Stand-ins for released classes, which turn what a pickle holds into today's objects.

JAX crashes on a pickled tree structure whose class has gained a field, so each stand-in is a pytree
with exactly the fields that its class was released with.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from rbfjax._core.arrays.points import lies_far
from rbfjax._core.arrays.precision import FLOAT32, has_x64
from rbfjax._eager.patches.local_plan import LocalPlan
from rbfjax._eager.patches.plan import Level
from rbfjax._eager.patches.reference import Reference
from rbfjax._eager.running.placing import on_host
from rbfjax._fitting.solvers.dense import Solver
from rbfjax._fitting.solvers.local import LocalSolver
from rbfjax._fitting.solvers.rows import Rows
from rbfjax._host.warnings import warn
from rbfjax._inputs.labels import Labels, RowLabels
from rbfjax._inputs.problem import Problem
from rbfjax._models.grids.axis import Axis
from rbfjax._models.grids.spline import Spline
from rbfjax._models.local.model import Local
from rbfjax._models.stencil_matrix import Stencils
from rbfjax._models.sums.collocation import Collocation
from rbfjax._models.sums.dense import Dense
from rbfjax._models.sums.rounding import measure_rounding
from rbfjax._solve.setting import Setting
from rbfjax.scipy._solving import LenientSetting

_Build = Callable[..., Any]
# Of the values' range.
_MOST_ROUNDING = 1e-3
_ENABLE_X64 = "call jax.config.update('jax_enable_x64', True) before unpickling it"


class _Record:
    """What is no longer needed, or only to be read from."""

    def __init__(self, **parts: Any) -> None:
        vars(self).update(parts)

    def __new__(cls, *_: object, **__: object) -> "_Record":
        return object.__new__(cls)


def _stand_in(build: _Build, leaves: str = "", static: str = "") -> type:
    names = [*leaves.split(), *static.split()]

    class StandIn:
        def __new__(cls, **parts: Any) -> Any:
            return build(**parts) if parts else object.__new__(cls)

        def __setstate__(self, state: dict[str, Any]) -> None:
            made = build(**{name: state[name] for name in names if name in state})
            _doubt_rounding(made)
            vars(self).update(vars(made))
            self.__class__ = type(made)

    if leaves:
        jax.tree_util.register_dataclass(StandIn, leaves.split(), static.split())
    return StandIn


def _doubt_rounding(model: object) -> None:
    """The first release pickled JAX's own arrays, which JAX rounds if x64 is off."""
    if has_x64() or not isinstance(model, Dense) or np.shape(model.code) != ():
        return
    if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(model)):
        with jax.core.eval_context():
            rounding = measure_rounding(on_host(model)._in_float64(), model.residue is not None)
        if (rounding.near > _MOST_ROUNDING).any():
            warn(f"this model may have been pickled in float64, and so lost digits; {_ENABLE_X64}")


def _labelled(kind: type) -> _Build:
    return lambda columns=None, **parts: kind(**parts, columns=columns and Labels(columns))


def _solver(
    _factorization: Any, _smoothing: Any, _count: int, _given: Any, is_masked: bool = False
) -> Solver:
    """Factorised again, from the points that it holds."""
    setting = on_host(_factorization.setting)
    dtype, given = np.dtype(setting.origin.dtype), _given
    if given is None or is_masked:
        rows = np.arange(_count) if given is None else given.rows
        points = setting.points.at(slice(len(rows))).joined()
        if (
            dtype == FLOAT32
            and setting.points.residue is None
            and setting.precision < 1e-10
            and lies_far(points)
        ):
            warn(f"this solver was made in float64, so its points have lost digits; {_ENABLE_X64}")
        smoothing = setting.smoothing[: len(rows)] if setting.smoothing.ndim else setting.smoothing
        kept = setting.kept[: len(rows)] > 0 if is_masked else None
        options = setting.scale, rows, setting.kernel, setting.degree, dtype, kept
        given = Problem(points, np.zeros(len(rows)), smoothing, *options)
    selection, problem = Rows.of(replace(given, dtype=dtype), _count)
    return Solver.of(problem, setting.epsilon, on_host(_smoothing), selection)


def _local_solver(_plan: Any, _given: Problem, _count: int) -> LocalSolver:
    return LocalSolver.of(_plan, _given.smoothing, Rows.of(_given, _count)[0])


def _plan(guide: Reference | None, **parts: Any) -> LocalPlan:
    return LocalPlan(**parts, reference=guide)


def _reference(props: np.ndarray, probes: np.ndarray, **parts: Any) -> Reference:
    return Reference(**parts, supports=props, checkpoints=probes)


def _labelled_solver(_solver: Any, columns: Any, _rows: str | None) -> Any:
    labels = _rows and RowLabels(_solver._rows.count, _rows, "", False)
    return replace(_solver, _rows=replace(_solver._rows, columns=columns, labels=labels))


_DENSE = "centers weights epsilon tail code origin scale residue smoothing"
_LOCAL = (
    "top patches slots seed origin origin_residue lattices epsilons depth box "
    "epsilon smoothing code"
)
_SETTING = "points origin epsilon smoothing scale precision"
_SOLVER = "_factorization _smoothing", "_count _given"

FORMER: dict[str, type] = {
    "Axis": _stand_in(Axis, "knots period", "power is_even margin"),
    "Collocation": _stand_in(Collocation, "inner moments"),
    "Dense": _stand_in(Dense, _DENSE, "kernel"),
    "Factorization": _stand_in(_Record, "setting system change"),
    "Guide": _stand_in(_reference, static="problem epsilon props probes every_row rows fewer_rows"),
    "LabelledDense": _stand_in(_labelled(Dense), _DENSE, "kernel columns"),
    "LabelledSolver": _stand_in(_labelled_solver, "_solver", "columns _rows"),
    "LenientSetting": _stand_in(LenientSetting, _SETTING, "kernel degree"),
    "Level": _stand_in(
        Level, static="radius nodes positions stencils standalone guard_radii admitted"
    ),
    "LocalPlan": _stand_in(
        _plan, static="given epsilon groups guide problem frame top_rows levels"
    ),
    "Local": _stand_in(Local, _LOCAL),
    "LocalSolver": jax.tree_util.register_static(
        _stand_in(_local_solver, static="_plan _given _count")
    ),
    "MaskedSetting": _stand_in(Setting, f"{_SETTING} kept", "kernel degree"),
    "MaskedSolver": _stand_in(partial(_solver, is_masked=True), *_SOLVER),
    "Problem": _stand_in(Problem, static="x y smoothing scale rows kernel degree dtype kept"),
    "Setting": _stand_in(Setting, _SETTING, "kernel degree"),
    "Solver": _stand_in(_solver, *_SOLVER),
    "Spline": _stand_in(
        _labelled(Spline), "weights axes code", "value_shape is_complex crs columns"
    ),
    "Stencils": _stand_in(Stencils, "weights indices code", "node_count"),
    "System": _stand_in(_Record, "matrix basis factors", "way"),
} | dict.fromkeys(("HostFit", "Kriging", "Neighbourhoods"), _Record)
