"""Archives, workbooks, Parquet and point clouds give the numbers that a plain CSV does."""

import bz2
import contextlib
import decimal
import gzip
import io
import lzma
import re
import tracemalloc
import warnings
import zipfile

import laspy
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct, WktCoordinateSystemVlr

from rbfjax._files.tables import contents, fit_columns, lidar, read_table

POINTS = np.round(np.random.default_rng(0).random((12, 3)) * 300 + [273e3, 5274e3, 800], 2)
ROWS = [["x", "y", "z"], *POINTS.tolist()]
CSV = "".join(",".join(map(str, row)) + "\n" for row in ROWS).encode()
SHEET = "xl/worksheets/sheet1.xml"
CLASSES = np.array([2, 5, 2, 9] * 3)


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(files):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(name, data)

    return written(write)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    return written(book.save)


def restated(data, old, new):
    archive = zipfile.ZipFile(io.BytesIO(data))
    assert old in archive.read(SHEET)
    return zipped({name: archive.read(name).replace(old, new) for name in archive.namelist()})


def parquet(**columns):
    table = pa.table(dict(zip("xyz", POINTS.T, strict=True)) | columns)
    return written(lambda file: pq.write_table(table, file, row_group_size=5))


def cloud(classes=2, *, version="1.2", packed=False, record=None, withheld=False):
    las = laspy.create(point_format=6 if version == "1.4" else 1, file_version=version)
    las.header.scales, las.header.offsets = np.full(3, 0.01), np.array([273e3, 5274e3, 0])
    las.x, las.y, las.z = POINTS.T
    las.classification, las.intensity = np.broadcast_to(classes, 12), np.arange(12)
    las.withheld = np.broadcast_to(withheld, 12)
    las.vlrs.extend([record] if record else [])
    return written(lambda file: las.write(file, do_compress=packed))


def geo_keys(keys):
    record = GeoKeyDirectoryVlr()
    record.geo_keys = [GeoKeyEntryStruct(key, 0, 1, code) for key, code in keys.items()]
    record.geo_keys_header.number_of_keys = len(keys)
    return record


@pytest.fixture
def opened(tmp_path):
    def opened(data, **options):
        (tmp_path / "survey").write_bytes(data)
        return read_table(tmp_path / "survey", **options)

    return opened


def fitted(table, chosen=None, **options):
    return table.numbers(fit_columns(table, chosen), **options)[0]


NOTES = [["Surveyed in", 2021], ["Crew", "north"]]
FORMS = {
    "gzip": lambda: gzip.compress(CSV),
    "gzip in two members": lambda: gzip.compress(CSV[:99]) + gzip.compress(CSV[99:]),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped({"a/p.csv": CSV, "README.txt": "1,2", "__MACOSX/a/._p.csv": "\0"}),
    "zip of texts": lambda: zipped({"points.txt": CSV, "readme.txt": "1,2", "points.prj": ""}),
    "zip of gzip": lambda: zipped({"points.csv.gz": gzip.compress(CSV)}),
    "workbook": lambda: workbook(data=ROWS),
    "workbook with titles": lambda: workbook(
        data=[['Site 7\n"north', 2021], [], *([None, *row[::-1]] for row in ROWS)]
    ),
    "workbook of text cells": lambda: workbook(
        data=[[str(cell).replace(".", ",") for cell in row] for row in ROWS]
    ),
    "workbook of sheets": lambda: workbook(about=NOTES, empty=[], hidden=ROWS[:5], data=ROWS),
    "workbook with a false size": lambda: restated(workbook(data=ROWS), b"A1:C13", b"A1:B2"),
    "zipped workbook": lambda: zipped({"points.xlsx": workbook(data=ROWS)}),
    "parquet": lambda: parquet(name=["a"] * 12, __index_level_0__=range(12)),
    "parquet of decimals and text": lambda: parquet(
        x=[decimal.Decimal(str(x)) for x in POINTS[:, 0]], y=list(map(str, POINTS[:, 1]))
    ),
    "las": lambda: cloud(),
    "laz": lambda: cloud(packed=True),
    "laz 1.4": lambda: cloud(version="1.4", packed=True),
    "zipped las": lambda: zipped({"points.las": cloud()}),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_same_numbers(opened, form):
    # A point cloud's whole numbers are multiplied out, which rounds once more.
    rtol = 1e-15 if "la" in form else 0
    np.testing.assert_allclose(fitted(opened(FORMS[form]())), POINTS, rtol=rtol)


@pytest.mark.parametrize("form", ["gzip", "xz", "zip", "workbook", "parquet", "las", "laz"])
def test_damage_is_reported_and_never_crashes(opened, form):
    data, rng = FORMS[form](), np.random.default_rng(0)
    for length in (8, len(data) // 2, len(data) - 28):
        with pytest.raises(ValueError, match="survey.* is cut off or damaged"):
            fitted(opened(data[:length]))
    for place in rng.integers(8, len(data), 25):
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            numbers = fitted(opened(data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :]))
            # The last three have no checksum that would show a changed digit.
            assert form in ("parquet", "las", "laz") or (numbers == POINTS).all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (zipped({"a.csv": CSV, "b.csv": CSV}), "holds 'a.csv', 'b.csv'; unzip"),
        (zipped({}), "holds no file"),
        (gzip.compress(gzip.compress(gzip.compress(CSV))), "archives within archives"),
        (gzip.compress(b"ncols 3\nnrows 1\n1 2 3\n"), "holds a raster"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"save it as \.xlsx"),
        (b"<!DOCTYPE html>\n<p>404</p>", "web page"),
        (workbook(a=[["notes"]], b=[]), "no sheet of numbers"),
        (workbook(a=[[], *ROWS, [1, "#DIV/0!", 3]]), r"'a'\), row 15: '#DIV/0!' in y"),
        (parquet(z=[1.0] * 11 + [None]), "row 12: z is a missing number"),
        (parquet(z=[np.inf] * 12), "row 1: z is infinite"),
        (parquet(z=["high"] * 12), "z holds string"),
        (cloud(packed=True)[:-8] + b"\xff" * 8, "states more than it holds"),
        (cloud()[:-20] + b"\x7f" * 20, "far outside the bounds"),
        (cloud(5), r"no ground returns; give --classes all, or some of: 5 \(12\)"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_faults_are_named(opened, data, message):
    with pytest.raises(ValueError, match=message):
        fitted(opened(data))


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zip", "workbook", "parquet", "laz"])
def test_limits_hold_after_unpacking(opened, monkeypatch, form):
    data = FORMS[form]()
    for name, limit in [("MOST_ROWS", 11), ("MOST_BYTES", 250)][: 1 if form == "laz" else 2]:
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=f"limit is {limit}"):
            patch.setattr(contents, name, limit)
            fitted(opened(data))


def test_a_small_file_that_unpacks_past_the_limit_stays_out_of_memory(opened, monkeypatch):
    monkeypatch.setattr(contents, "MOST_BYTES", 2**26)
    data = gzip.compress(b"0,0,0\n" * 2**18) * 2000
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="unpacked, is too large"):
            opened(data)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_a_cloud_past_the_limit_is_refused_from_its_header(opened, monkeypatch):
    monkeypatch.setattr(lidar, "MOST_RETURNS", 11)
    with pytest.raises(ValueError, match="12 returns, and the limit is 11"):
        opened(cloud())


def test_sheets_are_chosen_only_when_one_stands_out(opened):
    data = workbook(about=NOTES, May=ROWS[:6], June=ROWS)
    with pytest.raises(ValueError, match="--sheet one of: 'May', 'June'"):
        opened(data)
    assert [len(fitted(opened(data, sheet=sheet))) for sheet in ("may", "3")] == [5, 12]
    with pytest.raises(ValueError, match="no sheet 'July'.*'about', 'May'"):
        opened(data, sheet="July")
    with pytest.warns(UserWarning, match="took the sheet 'June'; --sheet can choose 'costs'"):
        assert len(fitted(opened(workbook(costs=[[1, 2], [3, 4]], June=ROWS)))) == 12


def test_returns_are_chosen_by_class(opened):
    data, withheld = cloud(CLASSES, packed=True), np.arange(12) == 2
    np.testing.assert_allclose(fitted(opened(data))[:, 2], POINTS[CLASSES == 2, 2])
    assert fitted(opened(data, classes=[5, 9]), "x,intensity")[:, 1].tolist() == [1, 3, 5, 7, 9, 11]
    assert opened(cloud(CLASSES, withheld=withheld)).numbers([2])[1].tolist() == [1, 5, 7, 9, 11]
    with pytest.warns(UserWarning, match="not classified"):
        assert len(fitted(opened(cloud(CLASSES % 2)))) == 12


def test_a_clouds_coordinate_system(opened):
    def crs(record, version="1.2"):
        return opened(cloud(record=record, version=version)).crs

    assert crs(None) is None
    assert crs(geo_keys({1024: 1, 2048: 4617, 3072: 2949, 0: 0})) == "EPSG:2949"
    assert crs(geo_keys({3072: 26910, 4096: 6360})) == "EPSG:26910+6360"
    assert crs(geo_keys({3072: 26910, 3076: 9001, 4099: 9001})) == "EPSG:26910"
    assert crs(geo_keys({1024: 2, 2048: 4326, 4096: 5030})) == "EPSG:4326"
    assert crs(WktCoordinateSystemVlr(pyproj.CRS(2949).to_wkt()), "1.4") == "EPSG:2949"
    for record, message in [
        (WktCoordinateSystemVlr('PROJCS["own"]'), "unknown"),
        (geo_keys({2048: 4617, 3072: 32767}), "no EPSG code"),
        (geo_keys({1024: 3, 2048: 4326}), "from the Earth's centre"),
        (geo_keys({4099: 9998}), "unknown unit 9998"),
    ]:
        with pytest.warns(UserWarning, match=message):
            assert crs(record) is None


US_FOOT = 1200 / 3937


@pytest.mark.parametrize(
    ("keys", "across", "up", "note"),
    [
        ({3072: 26910, 4099: 9003}, 1, US_FOOT, None),
        ({3072: 26910, 4096: 5703, 4099: 9002}, 1, 0.3048, None),
        ({3072: 26910, 4096: 5103, 4099: 9005}, 1, 0.3047972654, None),
        ({3072: 26910, 4096: 5715}, 1, -1, None),
        ({3072: 26910, 4096: 6360, 4099: 9001}, 1, 1, None),
        ({3072: 26910, 3076: 9003, 4099: 9001}, US_FOOT, 1, None),
        ({3072: 26910, 3076: 9003}, US_FOOT, US_FOOT, "no unit for z"),
        ({3072: 2263}, US_FOOT, US_FOOT, "no unit for z"),
        ({3076: 9001, 4099: 9003}, 1, US_FOOT, None),
        ({4099: 9003}, US_FOOT, US_FOOT, "none for x and y"),
    ],
)
def test_a_clouds_units(opened, keys, across, up, note):
    with pytest.warns(UserWarning, match=note) if note else contextlib.nullcontext():
        crs = opened(cloud(record=geo_keys(keys))).crs
    x, _, *z = pyproj.CRS(crs).axis_info
    assert x.unit_conversion_factor == pytest.approx(across)
    found = [axis.unit_conversion_factor * {"up": 1, "down": -1}[axis.direction] for axis in z]
    assert (found or [1]) == pytest.approx([up])


def test_a_projection_of_the_surveyors_own(opened):
    keys = geo_keys({1024: 1, 2048: 4269, 3072: 32767, 3074: 32767, 3075: 1, 3076: 9001})
    values = {3080: -100.5, 3081: 30.0, 3082: 2e5, 3083: 0.0, 3092: 0.9999}
    keys.geo_keys += [GeoKeyEntryStruct(key, 34736, 1, at) for at, key in enumerate(values)]
    doubles = laspy.VLR("LASF_Projection", 34736, "", np.array([*values.values()]).tobytes())
    las = laspy.read(io.BytesIO(cloud(record=keys)))
    las.vlrs.append(doubles)
    project = pyproj.Proj(opened(written(las.write)).crs)
    peer = pyproj.Proj(proj="tmerc", lon_0=-100.5, lat_0=30, x_0=2e5, k=0.9999, ellps="GRS80")
    assert project(-100, 31) == pytest.approx(peer(-100, 31))


def test_an_extra_fields_mark_for_no_data_is_a_gap(opened):
    las = laspy.read(io.BytesIO(cloud()))
    las.add_extra_dim(laspy.ExtraBytesParams("snow", "i2"))
    las.snow = np.append(np.arange(11), -1)
    data = bytearray(written(las.write))
    name = data.index(b"snow")
    data[name - 1] |= 1
    data[name + 36 : name + 44] = np.int64(-1).tobytes()
    with pytest.raises(ValueError, match="point 12: snow is a missing number"):
        fitted(opened(data), "x,y,snow")


def test_a_merged_header(opened):
    book = openpyxl.Workbook()
    for row in [["Well", "Coordinates", None, "Elevation"], [None, "Northing", "Easting"]]:
        book.active.append(row)
    for well, (x, y, z) in enumerate(POINTS.tolist(), 1):
        book.active.append([well, y, x, z])
    for cells in "A1:A2", "B1:C1", "D1:D2":
        book.active.merge_cells(cells)
    np.testing.assert_array_equal(fitted(opened(written(book.save))), POINTS)


def test_formulas_that_were_never_computed(opened):
    rows = [[x, y, f"=A{at}+1"] for at, (x, y, _) in enumerate(ROWS[1:], 2)]
    for data in (
        workbook(data=[ROWS[0], *rows]),
        workbook(data=[*ROWS, rows[0]]),
        workbook(data=[["x", "y", "zinc"], *rows]),
        workbook(data=[ROWS[0], ["=1", "=2", "=3"]]),
        workbook(data=[["=1", "=2", "=3"]], empty=[]),
    ):
        with pytest.raises(ValueError, match="formulas with no stored results; open"):
            fitted(opened(data))
    with pytest.warns(UserWarning, match="row 2: c has formulas with no stored results"):
        fitted(opened(workbook(data=[["a", "b", "c"], *rows])))
    data = workbook(data=[ROWS[0], *rows])
    empty = re.search(b"<v ?/>|<v></v>", zipfile.ZipFile(io.BytesIO(data)).read(SHEET))[0]
    assert (fitted(opened(restated(data, empty, b"<v>7</v>")))[:, 2] == 7).all()
    with pytest.warns(UserWarning, match="every formula gives 0"):
        opened(restated(data, empty, b"<v>0</v>"))


def test_a_parquet_file_with_a_name_twice(opened):
    table = pa.table([*POINTS.T, np.ones(12)], names=["x", "y", "z", "z"])
    found = opened(written(lambda file: pq.write_table(table, file)))
    with pytest.raises(ValueError, match="the name 'z' is there more than once; pass --columns"):
        fitted(found)
    np.testing.assert_array_equal(fitted(found, "4,1,3"), np.c_[np.ones(12), POINTS[:, ::2]])
