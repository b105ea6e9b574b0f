"""The commands and their options."""

import argparse
import math
import re
import sys
from collections.abc import Callable, Collection
from importlib.metadata import version
from typing import Any, NoReturn

from rbfjax._cli.commands.compress import compress
from rbfjax._cli.commands.contour import contour
from rbfjax._cli.commands.demo import demo
from rbfjax._cli.commands.eval import evaluate
from rbfjax._cli.commands.fit import fit
from rbfjax._cli.commands.grid import grid
from rbfjax._cli.commands.info import info
from rbfjax._cli.commands.surface import surface
from rbfjax._cli.survey import DEFAULT_CELLS
from rbfjax._cli.text import complain
from rbfjax._core.kernels.radial import KERNELS
from rbfjax._files.tables.lidar import ALL_CLASSES
from rbfjax._inputs.options import METHODS

_Add = Callable[..., argparse.Action]  # A parser's add_argument.
_VARIABLE_HELP = "of a NetCDF file that has several grids"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain("error", f"{message}; see {self.prog} --help")
        raise SystemExit(2)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """argparse alone takes depths such as -200,-100 or -1e3 for an option."""
        words: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            if words[-1:] in (["--level"], ["--levels"]) and re.match(r"-[\d.]", word):
                word = f"{words.pop()}={word}"
            words.append(word)
        return super().parse_known_args(words, namespace)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="rbfjax",
        description="Smooth, differentiable models of scattered points and elevation rasters.",
    )
    top.add_argument("--version", action="version", version=f"rbfjax {version('rbfjax')}")
    commands = top.add_subparsers(title="commands", required=True)

    def command(name: str, run: Callable[[argparse.Namespace], None], summary: str) -> _Add:
        # An abbreviation that works today would break when an option is added.
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub.add_argument

    add = command("demo", demo, "fit real terrain, print the error and draw a picture")
    add("-o", "--output", metavar="DIR", default=".", help="where the picture and the model go")

    _fit_options(command("fit", fit, "fit a model to a table of points or to a raster"))

    add = command("eval", evaluate, "write a model's values at points as CSV")
    add("model", metavar="MODEL")
    add("points", metavar="POINTS", help="a table of coordinates, or - for standard input")
    add("--gradient", action="store_true", help="add the first derivatives")
    add("--hessian", action="store_true", help="add the second derivatives")
    add("--columns", metavar="X,Y", help="the coordinates, by name or by number from 1")
    _table_options(add)

    add = command("grid", grid, "write a model as a GeoTIFF")
    add("model", metavar="MODEL")
    add("-o", "--output", metavar="OUT.tif", required=True)
    add(
        "--cell",
        "--resolution",
        type=_numbers(_positive),
        metavar="DX[,DY]",
        help="the cell size in the model's coordinates (default: that of the source)",
    )
    add("--bounds", type=_finite, nargs=4, metavar=("W", "S", "E", "N"), help="the outer edges")
    add("--crs", help="the model's coordinate system, such as EPSG:32631, if it has none")

    add = command("contour", contour, "write a model's contour lines as GeoJSON")
    _level_set_options(add, "OUT.geojson", "DX[,DY]", ("W", "S", "E", "N"))
    add("--crs", help="the model's coordinate system, such as EPSG:32631, if it has none")
    add = commands.choices["contour"].add_mutually_exclusive_group(required=True).add_argument
    add("--interval", type=_positive, metavar="H", help="a line at every multiple of this")
    add("--levels", type=_numbers(_finite), metavar="H,H", help="a line at each of these")

    add = command("surface", surface, "write a level of a 3-D model as PLY, OBJ or STL")
    _level_set_options(add, "OUT.ply", "DX[,DY,DZ]", ("X0", "Y0", "Z0", "X1", "Y1", "Z1"))
    add("--level", type=_finite, default=0.0, metavar="H", help="the value on it (default: 0)")

    add = command("compress", compress, "store elevation rasters as small smooth models")
    add("sources", metavar="DEM", nargs="+", help="one raster makes a model; more, a database")
    add("-o", "--output", metavar="OUT", required=True)
    add("--variable", metavar="NAME", help=_VARIABLE_HELP)
    add = commands.choices["compress"].add_mutually_exclusive_group().add_argument
    add("--bytes", type=_byte_count, metavar="N", help="the size, such as 86000, 86k or 1.5M")
    add("--rmse", type=_positive, metavar="M", help="the root-mean-square error")
    add("--max-error", type=_positive, metavar="M", help="the largest error at any cell")

    command("info", info, "describe a model file")("model", metavar="MODEL")
    return top


def _fit_options(add: _Add) -> None:
    add("input", metavar="INPUT", help="a table, a point cloud, a raster, or - for standard input")
    add("-o", "--output", metavar="MODEL", required=True)
    add(
        "--fraction",
        type=_number("a share above 0 and at most 1, such as 0.03", lambda share: 0 < share <= 1),
        metavar="F",
        help="fit this share, and report the error on the rest "
        f"(default: all of a table, and up to {DEFAULT_CELLS:,} cells of a raster)",
    )
    add("--columns", metavar="X,Y,Z", help="coordinates, then the value; names or numbers from 1")
    _table_options(add)
    add("--variable", metavar="NAME", help=_VARIABLE_HELP)
    add(
        "--kernel",
        choices=[*KERNELS, "auto"],
        metavar="K",
        help=f"{', '.join(KERNELS)} or auto (default: thin_plate_spline; cubic on a grid)",
    )
    add(
        "--smoothing",
        type=_or_auto(_number("a number, 0 or more", lambda number: number >= 0)),
        default=0.0,
        metavar="S",
        help="0, the default, passes through the data; auto chooses by validation",
    )
    add("--epsilon", type=_or_auto(_positive), metavar="E", help="the inverse width, or auto")
    add("--scale", type=_or_auto(_numbers(_positive)), metavar="SX,SY", help="divisors, or auto")
    add("--degree", type=int, metavar="D", help="the degree of the polynomial; -1 for none")
    add("--method", choices=[*METHODS, "grid"], default="auto", help="grid fits a whole raster")
    add("--missing", choices=["raise", "drop"], default="raise", help="for rows with a gap")
    add("--pattern", choices=["random", "hammersley"], default="random", help="of raster cells")
    add("--seed", type=_seed, default=0, metavar="N", help="for the sample (default: 0)")
    add("--crs", help="the input's coordinate system, such as EPSG:32631")
    add("--plot", metavar="PNG", help="draw the data, the fit and the error")


def _level_set_options(add: _Add, output: str, cell: str, bounds: tuple[str, ...]) -> None:
    add("model", metavar="MODEL")
    add("-o", "--output", metavar=output, required=True)
    add("--cell", type=_numbers(_positive), metavar=cell, help="default: finer for more data")
    add("--bounds", type=_finite, nargs=len(bounds), metavar=bounds, help="default: the data's")


def _table_options(add: _Add) -> None:
    add("--sheet", metavar="NAME", help="of an Excel workbook (default: the one with the points)")
    add(
        "--classes",
        type=_classes,
        metavar="N,N",
        help="of LAS or LAZ returns: numbers such as 2,9, or all (default: 2, the ground)",
    )


def _classes(text: str) -> Collection[int]:
    read = _number("a class from 0 to 255, or all", lambda code: code in ALL_CLASSES)
    return ALL_CLASSES if text == "all" else list(map(int, _numbers(read)(text)))


def _number(wanted: str, allowed: Callable[[float], bool]) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not (math.isfinite(number) and allowed(number)):
            raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")
        return number

    return read


_finite = _number("a number", lambda _: True)
_positive = _number("a number above 0", lambda number: number > 0)


def _numbers(read: Callable[[str], float]) -> Callable[[str], list[float]]:
    return lambda text: [read(part) for part in text.split(",")]


def _or_auto(read: Callable[[str], object]) -> Callable[[str], object]:
    return lambda text: text if text == "auto" else read(text)


def _seed(text: str) -> int:
    return int(_number("a whole number, 0 or more", lambda n: n >= 0 and n.is_integer())(text))


def _byte_count(text: str) -> int:
    found = re.fullmatch(r"(\d[\d_]*(?:\.\d+)?(?:e\d)?) ?([kmg]?)(i?)b?", text.lower())
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 86000, 86k or 1.5M")
    power = ["", "k", "m", "g"].index(found[2])
    return int(float(found[1]) * (1024 if found[3] else 1000) ** power)
