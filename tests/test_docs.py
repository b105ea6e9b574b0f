"""The manual's examples run, and it builds as a site."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import rbfjax
import rbfjax.sklearn

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# An example that cannot run here is fenced as `py`.
EXAMPLE = re.compile(r"^ *```python\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture
def as_a_reader(tmp_path, monkeypatch):
    """An empty folder, no screen, and JAX in float32 until the page says otherwise."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    # The float32 fixture would not do: its context overrides the page's own jax.config.update.
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", before)
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in read(page)], ids=lambda page: page.name
)
def test_examples_run(page, as_a_reader):
    text, names = read(page), {"__name__": "__main__"}
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```python")
    for example in examples:
        # Blank lines in place of the prose, so that a traceback gives the page's line numbers.
        padding = "\n" * text.count("\n", 0, example.start(1))
        exec(compile(padding + textwrap.dedent(example[1]), page, "exec"), names)


def test_links_in_the_readme_lead_to_files():
    targets = re.findall(r"\]\((?!\w+:|#)([^)#]+)", read(ROOT / "README.md"))
    assert [target for target in targets if not (ROOT / target).exists()] == []


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The built site. A broken link or anchor, or a page left out of the navigation, fails it."""
    folder = tmp_path_factory.mktemp("site")
    command = ["mkdocs", "build", "--strict", "-f", ROOT / ".ci" / "mkdocs.yml", "-d", folder]
    done = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def test_the_reference_has_every_public_name(site):
    modules = [rbfjax, rbfjax.geometry, rbfjax.plot, rbfjax.scipy, rbfjax.sklearn, rbfjax.terrain]
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    public -= {module.__name__ for module in modules}
    assert public - set(re.findall(r'id="([\w.]+)"', read(site / "api.html"))) == set()


def test_the_reference_shows_doctests_as_code(site):
    # To Markdown, a line that starts with >>> is a quotation.
    assert "<blockquote>" not in read(site / "api.html")
