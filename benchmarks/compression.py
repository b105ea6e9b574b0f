"""Compressed terrain beside image codecs: error, size and speed."""

import math
import tempfile
from pathlib import Path

import imagecodecs
import jax
import numpy as np
from jax.scipy.ndimage import map_coordinates
from scipy import ndimage
from scipy.interpolate import RBFInterpolator

import rbfjax
from benchmarks._harness import (
    ROOT,
    data_file,
    duration,
    in_new_process,
    once,
    peak_bytes,
    table,
)
from rbfjax import terrain
from rbfjax._files.codec.voids import fill_voids

TILES = [
    "N42E001.hgt.zip",
    "N43E006.hgt.zip",
    "N43E007.hgt.zip",
    "N48W125.hgt.zip",
    "greenriver.tif",
    "front_range_srtm3.asc",
]
# Points between cells are scored this far from edges and voids, where the truth is a guess.
CLEARANCE = 4
QUERIES = 200_000
SRTM_TILES = 14_300
WORLD_TARGETS = {
    "RMSE 10 m": {"rmse": 10},
    "RMSE 5 m": {"rmse": 5},
    "largest error 10 m": {"max_error": 10},
}


def rms(errors):
    return math.sqrt(np.nanmean(np.square(errors)))


def jpeg_2000(heights, size):
    """OpenJPEG's 9/7 wavelet on 16 bits, at the quality whose stream is nearest below `size`."""
    low, gain = heights.min(), 2 ** math.floor(math.log2(65535 / np.ptp(heights)))
    image = np.rint((heights - low) * gain).astype(np.uint16)

    def encode(decibels):
        return imagecodecs.jpeg2k_encode(image, level=decibels, codecformat="j2k", reversible=False)

    data = fitted(encode, size, 20, 110)
    return len(data), imagecodecs.jpeg2k_decode(data) / gain + low


def fitted(encode, size, coarse, fine):
    """The longest of `encode(setting)` within `size`, by false position on its logarithm."""
    best, ends = b"", [[coarse, -4.0], [fine, 3.0]]
    for _ in range(14):
        (low, under), (high, over) = ends
        setting = low + (high - low) * under / (under - over)
        data = encode(setting)
        excess = math.log(len(data) / size)
        if len(best) < len(data) <= size:
            best = data
        if len(best) > 0.995 * size:
            break
        ends[excess > 0] = [setting, excess + 0.002]
    return best


def by_tolerance(encode, decode):
    """A codec that is given a largest error, as one that is given a size."""

    def codec(heights, size):
        grid, relief = heights.astype(np.float32), math.log(np.ptp(heights))
        data = fitted(lambda log: encode(grid, math.exp(log)), size, relief, relief - 12)
        return (len(data), decode(data, grid)) if data else (math.nan, math.nan * heights)

    return codec


PEERS = {
    "JPEG 2000": jpeg_2000,
    "SPERR": by_tolerance(
        lambda grid, error: imagecodecs.sperr_encode(grid, level=error, mode="pwe"),
        lambda data, grid: imagecodecs.sperr_decode(data),
    ),
    "SZ3": by_tolerance(
        lambda grid, error: imagecodecs.sz3_encode(grid, mode="abs", abs=error),
        lambda data, grid: imagecodecs.sz3_decode(data, grid.shape, grid.dtype),
    ),
    "LERC": by_tolerance(
        lambda grid, error: imagecodecs.lerc_encode(grid, level=error, compression="zstd"),
        lambda data, grid: imagecodecs.lerc_decode(data),
    ),
}


def ours(raster, **target):
    """The report, the model, and the seconds to compress and to load."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tile.rbt")
        packing, (report,) = once(lambda: terrain.compress(raster, path, **target))
        loading, model = once(lambda: rbfjax.load(path))
    return report, model, packing, loading


def random_sample_rmse(raster, size):
    """Of a thin plate spline through random cells, at 12 bytes each, on 5,000 others."""
    cells = np.random.default_rng(0).permutation(np.argwhere(np.isfinite(raster.values)))
    kept, scored = cells[: size // 12], cells[-5000:]
    spline = RBFInterpolator(kept, raster.values[tuple(kept.T)], neighbors=30)
    return rms(spline(scored) - raster.values[tuple(scored.T)])


def coordinates(raster, cells):
    """x and y of fractional (row, column) numbers."""
    steps = np.array([raster.x[1] - raster.x[0], raster.y[1] - raster.y[0]])
    return np.array([raster.x[0], raster.y[0]]) + cells[:, ::-1] * steps, steps


def clear_cells(raster):
    """A seeded choice of (row, column) numbers that are away from voids and edges."""
    clear = ndimage.minimum_filter(np.isfinite(raster.values), 2 * CLEARANCE + 1, mode="constant")
    return np.random.default_rng(0).choice(np.argwhere(clear), QUERIES).astype(float)


def spline_of(heights):
    coefficients = ndimage.spline_filter(heights, mode="mirror")
    return lambda cells: ndimage.map_coordinates(
        coefficients, cells.T, prefilter=False, mode="mirror"
    )


def bilinear(heights, cell):
    return map_coordinates(heights, list(cell), order=1)


def slope_errors(raster, model, original, decoded):
    """RMS error of the gradient, in percent: ours, then a spline's and a bilinear one's."""
    cells = clear_cells(raster) + np.random.default_rng(1).random((QUERIES, 2))
    points, steps = coordinates(raster, cells)
    # The one tile without a CRS is in degrees too.
    metres = terrain.metres_per_unit(points[:, 1], raster.crs or "EPSG:4326")

    def gradient(spline):
        rises = [spline(cells + h) - spline(cells - h) for h in 1e-3 * np.eye(2)[::-1]]
        return np.stack(rises, axis=-1) / 2e-3 / steps

    kinked = jax.vmap(jax.grad(bilinear, 1), (None, 0))(decoded, cells)[:, ::-1] / steps
    rivals = rbfjax.gradient(model, points), gradient(spline_of(decoded)), kinked
    truth = gradient(original)
    return [100 * math.sqrt(2) * rms((found - truth) / metres) for found in rivals]


def world(tiles=TILES[:3]):
    """Rows of kB for each 3 arc-second tile, and of GB for as many such tiles as SRTM has."""
    rasters = [terrain.read(data_file(f"dem/{name}")) for name in tiles]
    for label, target in WORLD_TARGETS.items():
        sizes = [ours(raster, **target)[0].bytes for raster in rasters]
        totals = (f"{SRTM_TILES * size / 1e9:.2f} GB" for size in (np.mean(sizes), max(sizes)))
        yield label, *(f"{size / 1e3:.1f} kB" for size in sizes), *totals


def peak(name):
    """Bytes held at most, to read a tile, compress it and load the result."""
    ours(terrain.read(data_file(f"dem/{name}")))
    return peak_bytes()


def run(tiles=TILES) -> str:
    plot(ROOT / "docs" / "images" / "compression.png")
    errors, slopes, costs = [], [], []
    for name in tiles:
        raster, label = terrain.read(data_file(f"dem/{name}")), name.partition(".")[0]
        size, filled = int(0.03 * 2 * raster.values.size), fill_voids(raster.values)
        report, model, packing, loading = ours(raster, size=size)
        their_size, decoded = jpeg_2000(filled, size)
        original, midway = spline_of(filled), clear_cells(raster) + 0.5
        truth = original(midway)
        pairs = (
            (report.rmse, rms(decoded - raster.values)),
            (
                rms(model(coordinates(raster, midway)[0]) - truth),
                rms(spline_of(decoded)(midway) - truth),
            ),
        )
        figures = [text for a, b in pairs for text in (f"{a:.3g}", f"{b:.3g}", f"**{a / b:.2f}**")]
        errors.append([label, f"{report.bytes:,}", f"{their_size:,}", *figures])
        slopes.append(
            [label, *(f"{e:.3g}" for e in slope_errors(raster, model, original, decoded))]
        )
        each = duration(packing / raster.values.size)
        held = in_new_process("benchmarks.compression", f"peak({name!r})")
        times = duration(packing), each, duration(loading)
        costs.append([label, f"{raster.values.size:,}", *times, f"{held / 1e9:.2f} GB"])
    compared = ["rbfjax", "JPEG 2000", "Ratio"]
    return "\n\n".join(
        [
            "## Compression",
            "![RMSE against size for rbfjax and its peers](images/compression.png)",
            '"Random cells" is a thin plate spline through cells kept as x, y and weight in '
            "float32.",
            "Each tile is held to 3% of its bytes as int16. JPEG 2000 is OpenJPEG's bare stream, "
            "with the 9/7 wavelet, of the same void-filled heights scaled to 16 bits. RMSE is in "
            "metres over the cells that are not voids. Midway between cells, the truth is a cubic "
            "spline through the original, and JPEG 2000 is read through such a spline too.",
            table(
                ["Tile", "Bytes", "JPEG 2000 bytes", "At cells: rbfjax", *compared[1:]]
                + ["Midway: rbfjax", *compared[1:]],
                errors,
            ),
            "RMS error of the gradient at random points against that spline's, in metres for each "
            "100 m. `map_coordinates` is JAX's, which is bilinear.",
            table(["Tile", "rbfjax", "JPEG 2000, spline", "JPEG 2000, `map_coordinates`"], slopes),
            f"Sizes at a given error, and what {SRTM_TILES:,} such tiles would take.",
            table(
                ["Target", "N42E001", "N43E006", "N43E007", "World, at the mean", "At the largest"],
                world(),
            ),
            "Time to compress, the search for the size included, and to load.",
            table(["Tile", "Cells", "Compress", "A cell", "Load", "Peak memory"], costs),
        ]
    )


def plot(path, tiles=("N42E001.hgt.zip", "N43E006.hgt.zip", "greenriver.tif")):
    from matplotlib.figure import Figure
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    figure = Figure((11, 4), layout="constrained")
    for ax, name in zip(figure.subplots(1, len(tiles)), tiles, strict=True):
        raster = terrain.read(data_file(f"dem/{name}"))
        filled = fill_voids(raster.values)
        sizes = [int(share * 2 * filled.size) for share in (0.003, 0.01, 0.03, 0.1)]
        reports = [ours(raster, size=size)[0] for size in sizes]
        curves = {"rbfjax": [(report.bytes, report.rmse) for report in reports]}
        for peer, codec in PEERS.items():
            results = (codec(filled, size) for size in sizes)
            curves[peer] = [(n, rms(grid - raster.values)) for n, grid in results if n > 0]
        curves["random cells"] = [(size, random_sample_rmse(raster, size)) for size in sizes]
        for (label, curve), marker in zip(curves.items(), "osD^vx", strict=True):
            size, error = np.transpose(curve)
            ax.loglog(size / 1000, error, marker=marker, ms=4, lw=1.2, label=label)
        ax.set(title=name.partition(".")[0], xlabel="size, kB", ylabel="RMSE, m")
        ax.grid(alpha=0.3)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter(FormatStrFormatter("%g"))
            axis.set_minor_formatter(NullFormatter())
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    print(run())
