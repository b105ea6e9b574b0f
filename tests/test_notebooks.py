"""Every notebook runs from top to bottom in a new kernel, with no error and no warning."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

OUR_SETTINGS = ("JAX_DISABLE_MOST_OPTIMIZATIONS", "JAX_ENABLE_X64", "MPLBACKEND")

FIRST_CELL = """
import warnings

warnings.simplefilter("error", UserWarning)
warnings.simplefilter("error", RuntimeWarning)
warnings.simplefilter("ignore", DeprecationWarning)  # pyparsing's count as UserWarnings too.
"""

# For the end of a cell tagged "parameters": timings mean nothing here, so keep them short.
SMALL_SIZES = """
DENSE_SIZES, LOCAL_SIZES, QUERIES = (100,), (2_500,), 500
"""

# A widget shows its function's errors without raising them, so call the functions directly.
LAST_CELL = """
import itertools

import ipywidgets
import matplotlib.pyplot as plt

plt.show = plt.close  # Drawing is the slow part.


def ends(slider):
    powers = isinstance(slider, ipywidgets.FloatLogSlider)
    return [slider.base**end if powers else end for end in (slider.min, slider.max)]


for function in list(globals().values()):
    if isinstance(panel := getattr(function, "widget", None), ipywidgets.interactive):
        for corner in itertools.product(*map(ends, panel.kwargs_widgets)):
            function(*corner)
"""


def read(path):
    return nbformat.read(path, as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@each_notebook
def test_is_valid_and_holds_no_output(path):
    notebook = read(path)
    nbformat.validate(notebook)
    assert "widgets" not in notebook.metadata
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


def test_all_start_with_the_same_install_cell():
    (source,) = {code_cells(read(path))[0].source for path in NOTEBOOKS}
    assert "SOURCE = " in source


@each_notebook
def test_runs_and_draws(path, tmp_path):
    notebook = read(path)
    install, *cells = code_cells(notebook)
    for cell in cells:
        if "parameters" in cell.metadata.get("tags", []):
            cell.source += SMALL_SIZES
    first, last = map(nbformat.v4.new_code_cell, (FIRST_CELL, LAST_CELL))
    notebook.cells = [first, install, *cells, last]
    # The kernel should meet the defaults that a newcomer does.
    environment = {name: text for name, text in os.environ.items() if name not in OUR_SETTINGS}
    client = NotebookClient(notebook, startup_timeout=300)
    # With no imitation of output widgets, what they show goes to their cell.
    client.widget_registry.clear()
    client.execute(cwd=tmp_path, env=environment)

    assert install.outputs == []
    assert list(tmp_path.iterdir()) == []
    outputs = [output for cell in cells for output in cell.outputs]
    assert [output for output in outputs if output["output_type"] == "error"] == []
    pictures = sum("image/png" in output.get("data", {}) for output in outputs)
    assert pictures >= sum(cell.source.count("plt.show()") for cell in cells) > 0
