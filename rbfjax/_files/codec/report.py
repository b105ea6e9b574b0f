"""What is told about a compressed tile."""

from dataclasses import dataclass
from typing import Self

from rbfjax._files.codec import Header


@dataclass(frozen=True)
class TileReport:
    """Errors are in the unit of the heights, over the cells that are not voids."""

    name: str
    bytes: int
    rmse: float
    max_error: float
    voids: int
    bounds: tuple[float, ...]

    @classmethod
    def of(cls, name: str, header: Header) -> Self:
        bounds = header.grid.bounds()
        return cls(name, header.size, header.rmse, header.max_error, header.voids, bounds)

    def __str__(self) -> str:
        return (
            f"{self.name}: {self.bytes:,} bytes, RMSE {self.rmse:.4g}, "
            f"largest error {self.max_error:.4g}, {self.voids:,} voids filled"
        )
