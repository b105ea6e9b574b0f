"""What an installation with no extras can do, and what it says when it cannot."""

import subprocess
import sys

import pytest

# None in sys.modules makes an import fail, and find_spec find nothing, as if it were not installed.
WITHOUT_EXTRAS = """
import sys

extras = "constriction ipywidgets matplotlib pandas rasterio sklearn threadpoolctl tqdm".split()
sys.modules.update(dict.fromkeys(extras))
"""


@pytest.fixture
def python(tmp_path):
    def run(code):
        command = [sys.executable, "-W", "error::UserWarning", "-c", code]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return run


def test_fit_train_save_and_load_need_no_extra(python):
    done = python(
        WITHOUT_EXTRAS
        + """
import numpy as np
import rbfjax

sys.stderr.isatty = lambda: True  # Where a progress bar would be shown.
x = np.linspace(0, 10, 50)
y = 3 * np.exp(-(((x - 6) / 2) ** 2))
start = rbfjax.fit(x, y, kernel="gaussian", epsilon=1.0, centers=[5.0])
rbfjax.save(rbfjax.train(start, x, y)[0], "bump.rbf")
print(rbfjax.fit(x, y, smoothing="auto")(6.0), rbfjax.load("bump.rbf")(6.0))
"""
    )
    assert done.returncode == 0, done.stderr
    assert [float(peak) for peak in done.stdout.split()] == pytest.approx([3, 3], abs=1e-2)


def test_a_missing_extra_gives_the_install_line(python):
    done = python(
        WITHOUT_EXTRAS
        + """
import numpy as np
from rbfjax import plot, terrain

raster = terrain.Raster(np.eye(3), np.arange(3.0), np.arange(3.0))
for work in (
    lambda: plot.relief(raster),
    lambda: terrain.write(raster, "heights.tif"),
    lambda: terrain.compress(raster, "heights.rbt"),
):
    try:
        work()
    except ModuleNotFoundError as error:
        print(error)
"""
    )
    assert done.returncode == 0, done.stderr
    needs = [("matplotlib", "plot"), ("rasterio", "terrain"), ("constriction", "terrain")]
    for line, (module, extra) in zip(done.stdout.splitlines(), needs, strict=True):
        assert module in line
        assert f'pip install ".[{extra}]"' in line


def test_the_command_gives_the_install_line_and_no_traceback(python):
    done = python(
        WITHOUT_EXTRAS + "from rbfjax._cli import main; sys.argv[1:] = ['demo']; sys.exit(main())"
    )
    assert done.returncode != 0
    (line,) = done.stderr.splitlines()
    assert "pip install" in line


def test_importing_loads_no_library_that_jax_does_not(python):
    # This is what keeps the import quick.
    done = python(
        """
import sys
import jax

before = set(sys.modules)
import rbfjax

print(*{name.partition(".")[0] for name in set(sys.modules) - before})
"""
    )
    assert done.returncode == 0, done.stderr
    assert set(done.stdout.split()) - sys.stdlib_module_names - {"jax", "jaxlib", "numpy"} == {
        "rbfjax"
    }
