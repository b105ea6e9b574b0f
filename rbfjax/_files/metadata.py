"""What a file says about a model's source, for the commands that map and describe it."""

import math
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Metadata:
    """Whatever is not known is None or empty."""

    crs: str | None = None
    bounds: tuple[float, ...] = ()  # the lowest coordinates, then the highest
    cell: tuple[float, ...] = ()
    columns: tuple[str, ...] = ()  # the names of the coordinates, then that of the value

    def names(self, dimension: int) -> tuple[str, ...]:
        """`columns`, or plain names in their place."""
        axes = "xyz"[:dimension] if dimension <= 3 else [f"x{i + 1}" for i in range(dimension)]
        return self.columns or (*axes, "value")

    @classmethod
    def from_json(cls, entries: Any, dimension: int) -> Self:
        """Unknown keys are passed over, so that adding one needs no new format version."""

        def listed(key: str, length: int, *types: type) -> tuple[Any, ...]:
            items = tuple(entries.get(key, ()))
            if len(items) not in (0, length) or not all(type(item) in types for item in items):
                raise ValueError(f"its {key} do not suit the model")
            return items

        crs = entries.get("crs")
        bounds, cell = listed("bounds", 2 * dimension, int, float), listed("cell", 2, int, float)
        if not (isinstance(crs, str | None) and all(map(math.isfinite, bounds + cell))):
            raise ValueError("it does not say where the model lies")
        return cls(crs, bounds, cell, listed("columns", dimension + 1, str))
