"""`python -m benchmarks [TOPIC...]` measures every topic, or those named, into the manual."""

import os
import re
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks._harness import ROOT, in_new_process
from rbfjax._host.paths import atomic_write

PAGE = ROOT / "docs" / "benchmarks.md"
TOPICS = (
    "main_job",
    "dense",
    "small",
    "sizes",
    "scale",
    "dimensions",
    "uneven",
    "choosing",
    "surveys",
    "validation",
    "posterior",
    "training",
    "equations",
    "grids",
    "geometry",
    "bounds",
    "compression",
)
# These need an environment of their own, and are measured only by name.
APART = ("gpu",)
PACKAGES = (
    "jax",
    "scipy",
    "interpax",
    "ferreus_rbf",
    "scikit-learn",
    "imagecodecs",
    "tinygp",
    "treverhines-rbf",
)


def setting() -> str:
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    python = ".".join(map(str, sys.version_info[:2]))
    return f"Hardware: {os.cpu_count()} cores ({processor}). Python {python}, {versions}."


def fill(name: str, text: str) -> None:
    """Replace what stands between a pair of the page's markers."""
    start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
    page = PAGE.read_text()
    with atomic_write(PAGE) as file:
        file.write_text(f"{page[: page.index(start)]}{start}\n{text}\n\n{page[page.index(end) :]}")


def main(topics: list[str]) -> None:
    if unknown := set(topics) - {*TOPICS, *APART}:
        sys.exit(f"there is no topic {min(unknown)!r}; choose from {', '.join(TOPICS)}")
    # These pin OpenBLAS to older, slower code, which would be unfair to the peers.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    for topic in topics or TOPICS:
        print(f"measuring {topic}", flush=True)
        fill(topic, in_new_process(f"benchmarks.{topic}", "run()"))
    if not topics or set(topics) - set(APART):
        fill("setting", setting())


if __name__ == "__main__":
    main(sys.argv[1:])
