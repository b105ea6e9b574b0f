"""`rbfjax compress`."""

import argparse
import os

from rbfjax import terrain
from rbfjax._cli.outputs import check_outputs
from rbfjax._cli.text import show
from rbfjax._host.progress import is_watched


def compress(options: argparse.Namespace) -> None:
    check_outputs([options.output], options.sources)
    sources = options.sources
    if options.variable is not None:
        sources = [terrain.read(path, variable=options.variable) for path in sources]
    reports = terrain.compress(
        sources,
        options.output,
        size=options.bytes,
        rmse=options.rmse,
        max_error=options.max_error,
        progress=is_watched(),
    )
    for report in reports:
        show("tile", report)
    show("wrote", f"{options.output} ({os.path.getsize(options.output):,} bytes)")
