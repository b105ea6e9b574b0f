import numpy as np
import pytest

from rbfjax._files.tables import count_points, fit_columns, query_columns, read_table

POINTS = np.round(np.random.default_rng(0).random((12, 3)) * [9000, 50, 800] + [1000, -25, 0], 2)


def table(header="x,y,z", row="{0},{1},{2}", end="\n"):
    return end.join([header] * bool(header) + [row.format(*point) for point in POINTS]) + end


def commas(text):
    return text.replace(".", ",")


@pytest.fixture
def opened(tmp_path):
    def opened(content):
        path = tmp_path / "points.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return opened


def fitted(found, chosen=None, **options):
    return found.numbers(fit_columns(found, chosen), **options)[0]


SPELLINGS = {
    "byte-order mark": table("y,x,z", "{1},{0},{2}").encode("utf-8-sig"),
    "utf-16": table("x\ty\tz", "{0}\t{1}\t{2}", "\r\n").encode("utf-16"),
    "utf-16 with no mark": table().encode("utf-16-be"),
    "code page": table("Ort,x,y,Höhe", "Zürich,{0},{1},{2}").encode("cp1252"),
    "old line ends": table(end="\r"),
    "semicolons": commas(table("x;y;z", "{0};{1};{2}")),
    "semicolons, no header": commas(table("", "{0};{1};{2}")),
    "spaces and decimal commas": commas(table("", "{0} {1} {2}")),
    "quoted decimal commas": commas(table(row='"{0}","{1}","{2}"')),
    "thousands": table(row='"{0:,}",{1},{2}'),
    "thousands spaces": commas(table("x;y;z", "{0:,};{1};{2}").replace(",", " ")),
    "runs of spaces": table("   X     Y   Z", " {0:10}  {1:9}\t{2} "),
    "spaces after commas": table("x, y, z", "{0}, {1}, {2}"),
    "units among spaces": table("Northing (m) Easting (m) Depth (m)", "{1} {0} {2}"),
    "no header": table(""),
    "title": "Survey 7, June 2021\n\n" + table("z,y,x", "{2},{1},{0}"),
    "title of numbers": "Survey,2021,6\n" + table("z,y,x", "{2},{1},{0}"),
    "title, no header": "Survey 7 of 2021\n" + table("", "{0} {1} {2}"),
    "title as wide as the table": "A small survey\n" + table("c b a", "{0} {1} {2}"),
    "details and units": "Rows,12,\n" + table("lat,lon,elev\ndeg,deg,m", "{1},{0},{2}"),
    "numpy header": "# saved today\n" + table("# y x z", "{1} {0} {2}") + "# 1 2 3\n",
    "empty rows": table(end="\n\n,,\n"),
    "trailing separator": table(row="{0},{1},{2},"),
    "text columns": table("name,x,note,y,z", '#4,{0},"a, b",{1},{2}'),
    "text with spaces, tabs": table("", "Site 4 B\t{0}\t{1}\t{2}"),
    "text first, no header": table("", "P1 {0} {1} {2}"),
    "usual names": table("ELEVATION,Latitude,LON", "{2},{1},{0}"),
    "more measures": table("Northing,ph,Easting,elev_m,id", "{1},7.5,{0},{2},3"),
    "pandas index": table(",a,b,c", "0,{0},{1},{2}"),
    "R row labels": table('"y" "x" "z"', '"1" {1} {0} {2}'),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_numbers(opened, spelling):
    np.testing.assert_array_equal(fitted(opened(SPELLINGS[spelling])), POINTS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table() + "\n1,oops,3\n", "line 15: 'oops' in y is not a number"),
        (table() + "1,2,inf\n", "line 14: 'inf'"),
        (table() + "1,2,1_0\n", "line 14: '1_0'"),
        (table() + "#N/A,2,3\n", "line 14.*missing"),
        (table() + "1,2,3,5\n", "line 14: 4 cells"),
        (table() + "1,2\n", "line 14: 2 cells"),
        (table("x,y,z\noops,no,3"), "line 2: 'oops'"),
        ("1,oops\n" + table("", "{0},{1}"), "line 1: 'oops'"),
        (table("x,y,z,note", "{0},{1},{2},a").replace(",a", ',"a', 1), "line 2: a quotation"),
        ("x\ty\tz\n1,234\t5\t6\n2,345\t6\t7\n", "line 2.*thousands separator"),
        (commas(table("x;y;z", "{0};{1};{2}")) + "1.234;2;3\n", "line 14.*thousands separator"),
        (table("x,y,lead,zinc", "{0},{1},{2},4"), "--columns.*3 'lead', 4 'zinc'"),
        (table("", "{0},{1},{2},4"), "--columns.*1 to 4"),
        (table("lat,q,z"), "--columns"),
        ("x,y,z\n", "no rows of numbers"),
        (bytes(range(256)), "not a text table"),
    ],
    ids=range(16),
)
def test_faults_are_named(opened, content, message):
    with pytest.raises(ValueError, match=message):
        fitted(opened(content))


NUMBERED = table("id,x,y,z", "7,{0},{1},{2}")
SUMS, MEANS = ("{:.2f},{:.2f},{:.2f}\n".format(*row) for row in (POINTS.sum(0), POINTS.mean(0)))
FEET = {
    "several words": NUMBERED + "Total points,12,12,12\nAverage of all rows,1,2,3\n",
    "a database shell": table() + "(12 rows)\n",
    "total": NUMBERED + "Total," + SUMS,
    "stale and partial": NUMBERED + "\nGrand total:,,,5\n,,,\nAverage (n=12),1,2,3\n",
    "a label too many": table() + "Mean," + MEANS,
    "spaces": table("", "{0} {1} {2}") + "Std dev 1 2 3\n",
    "decimal commas": commas(table("Nr;x;y;z", "7;{0};{1};{2}")) + "Summe;1,5;2,5;3,5\n",
    "a sentence": NUMBERED + "Source: the survey of 2021,,,\n",
    "bare sums": table() + SUMS,
    "bare sums and means": NUMBERED + "," + SUMS + "," + MEANS,
    "another language": NUMBERED + "Keskiarvo," + MEANS,
}


def points_in(found):
    numbers, lines = found.numbers(fit_columns(found, None))
    return numbers[: count_points(found, numbers, lines)]


@pytest.mark.parametrize("foot", FEET)
def test_a_foot_is_left_out_with_a_note(opened, foot):
    with pytest.warns(UserWarning, match="left out") as notes:
        np.testing.assert_array_equal(points_in(opened(FEET[foot])), POINTS)
    assert len(notes) == 1


@pytest.mark.parametrize(
    ("content", "count"),
    [
        (NUMBERED + "Total station 4,1,2,3\n", 13),
        (table("name,x,y,z", "mean,{0},{1},{2}"), 12),
        (table() + MEANS.rpartition(",")[0] + ",3\n", 13),
        ("1,2\n2,4\n3,6\n", 3),
        ("0,0,0\n2,0,2\n0,2,2\n2,2,4\n1,1,2\n", 5),
    ],
    ids=range(5),
)
def test_a_last_point_is_not_taken_for_a_foot(opened, content, count):
    assert len(points_in(opened(content))) == count


@pytest.mark.parametrize("separator", ",; \t")
def test_plain_numbers_read_at_once_are_those_read_by_row(opened, separator):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(50, 3)) * 10.0 ** rng.integers(-30, 30, (50, 3))
    text = "\n".join(separator.join(map(str, row)) for row in [["x", "y", "z"], *numbers.tolist()])
    for remark in ("", "\n# done"):
        found, lines = opened("\n" + text + remark).numbers([2, 0])
        np.testing.assert_array_equal(found, numbers[:, [2, 0]])
        np.testing.assert_array_equal(lines, np.arange(3, 53))


def test_gaps_are_dropped_on_request(opened):
    found = opened(table() + "1,2,\n1,NA,3\n")
    with pytest.raises(ValueError, match="line 14.*--missing drop"):
        fitted(found, drop_gaps=False)
    with pytest.warns(UserWarning, match="2 rows.*line 14"):
        np.testing.assert_array_equal(fitted(found, drop_gaps=True), POINTS)


@pytest.mark.parametrize("first", ["0,1,2", "3,7,12"])
def test_header_that_looks_like_a_point(opened, first):
    with pytest.warns(UserWarning, match="line 1 is taken as a header"):
        found = opened(first + "\n" + "100.5,2.5,3.5\n" * 12)
    assert len(fitted(found)) == 12


def numbered(header, row, separator=","):
    lines = [row.format(*point, at) for at, point in enumerate(POINTS, 1)]
    return "\n".join([*filter(None, [header]), *lines]).replace(",", separator)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "header",
    [
        "Well,Coordinates,,Elevation\n,Northing,Easting,",
        "Well,Coordinates,,Elevation\n,Northing,Easting",
        "Well,Coordinates,Coordinates,Elevation\nWell,Northing,Easting,Elevation",
        "Wells of 2021\n\nWell,Coordinates,,Elevation\nNo.,Y,X,(m)",
        "Well,Coordinates,,Elevation\n,Northing,Easting,\n,m,m,m",
        "Well,Coordinates,,Zinc\n,N,E,",
        ",Position,,\nWell,Y,X,Z",
        "Well,Northing,Easting,Ground\nnumber,UTM,UTM,elevation",
        "Well,Latitude,Longitude,Heat\n,°N,°E,°C",
        "Well,Y,X,Z",
    ],
)
def test_a_header_of_several_rows(opened, header, separator):
    found = opened(numbered(header, "{3},{1},{0},{2}", separator))
    np.testing.assert_array_equal(fitted(found), POINTS)


def test_names_that_repeat_take_that_of_their_group(opened):
    found = opened(numbered("Lead,,Zinc,\nlow,high,low,high", "{3},{1},{0},{2}"))
    np.testing.assert_array_equal(fitted(found, "Zinc low,lead high,Zinc high"), POINTS)


def test_a_title_names_no_column(opened):
    np.testing.assert_array_equal(fitted(opened("Elevation,,\n" + table("a,b,c"))), POINTS)


def test_names_that_spaces_leave_out_of_line_are_reported(opened):
    with pytest.warns(UserWarning, match="names on line 2 cannot be matched"):
        opened(numbered("Well,Coordinates,Elevation\n,Northing,Easting", "{3},{1},{0},{2}", " "))


def test_columns_by_name_or_number(opened):
    found = opened(table("a,B,c"))
    np.testing.assert_array_equal(fitted(found, "3, b"), POINTS[:, [2, 1]])
    with pytest.raises(ValueError, match="no columns called 'd'.*1 'a', 2 'B'"):
        fitted(found, "a,d")


@pytest.mark.parametrize(
    ("header", "fitted_names", "columns"),
    [
        ("lat,id,lon", [], [2, 0]),
        ("lon,z,lat", ["Latitude", "Longitude"], [2, 0]),
        ("pressure,z,heat", ["heat", "pressure"], [2, 0]),
        ("", [], [0, 1]),
    ],
)
def test_queries_follow_the_models_order(opened, header, fitted_names, columns):
    assert query_columns(opened(table(header)), None, 2, fitted_names) == columns


def test_a_lone_decimal_comma_is_not_taken_for_two_columns(opened):
    with pytest.raises(ValueError, match="--columns"):
        query_columns(opened("1,5\n2,25\n"), None, 1, [])


@pytest.mark.filterwarnings("ignore:.*(three dimensions|taken as a header)")
@pytest.mark.parametrize(
    ("name", "skip", "columns"),
    [
        ("glacier_vol87.dat", 1, [0, 1, 2]),
        ("lidar_ground.xyz", 0, [0, 1, 2]),
        ("baja-bathymetry.csv", 1, [0, 1, 2]),
        ("california-gps.csv", 1, [1, 0, 2]),
        ("meuse.csv", 1, [0, 1, 6]),
        ("sic97_full.csv", 1, [0, 1, 2]),
        ("sic97_observed.csv", 1, [0, 1, 2]),
        ("davis_topo.csv", 1, [0, 1, 2]),
        ("albatite_SD_points.csv", 1, [0, 1, 2, 3]),
    ],
)
def test_real_tables(data_file, name, skip, columns):
    path = data_file(f"scattered/{name}")
    separator = "," if name.endswith("csv") else None
    expected = np.loadtxt(path, delimiter=separator, skiprows=skip, usecols=columns)
    np.testing.assert_array_equal(fitted(read_table(path)), expected)
