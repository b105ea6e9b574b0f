"""Running a command: JAX's settings, the exit status, and one line for whatever goes wrong."""

import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

import jax

from rbfjax._cli.arguments import parser
from rbfjax._cli.cache import use_cache
from rbfjax._cli.text import complain
from rbfjax._core.programs.float64 import has_float64

_KEYWORD = re.compile(r"(?<= )(kernel|epsilon|smoothing|degree|method|scale)=(?:['\"](\w+)['\"])?")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, by default the process's own, and return its exit status."""
    if arguments is None:
        _own_the_process()
    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.simplefilter("default", UserWarning)
        # Some libraries' notices to each other are of both kinds, and are nothing to the user.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = lambda message, *_, **__: complain("warning", _as_options(message))
        try:
            options = parser().parse_args(arguments)
            # The commands work in float64, which a TPU lacks.
            with nullcontext() if has_float64() else jax.default_device("cpu"):
                options.run(options)
            sys.stdout.flush()
        except SystemExit as stop:
            return int(stop.code or 0)
        except KeyboardInterrupt:
            complain("error", "interrupted")
            return 130
        except BrokenPipeError:
            # The reader, such as `head`, has all that it wants.
            _discard_output()
        except Exception as error:
            if os.environ.get("RBFJAX_TRACEBACK"):
                raise
            complain("error", _explain(error))
            if arguments is None:
                _discard_output()
            return 1
    return 0


def _own_the_process() -> None:
    jax.config.update("jax_enable_x64", True)
    use_cache()
    if threading.current_thread() is threading.main_thread():
        # Unwinding removes half-written files, which dying at once would leave.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if sys.stdout is None:  # closed by the caller
        sys.stdout = io.StringIO()
    elif isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _discard_output() -> None:
    """Python flushes standard output as it exits, and would report a second failure."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory; use fewer points (--fraction) or larger cells (--cell)"
    if isinstance(error, ValueError | OSError | ImportError):
        return _as_options(error)
    return (
        f"unexpected {type(error).__name__}: {str(error)[:300]}; "
        "set RBFJAX_TRACEBACK=1 to see where"
    )


def _as_options(message: object) -> str:
    """The library's advice, such as method='local', as it is typed here."""
    text = str(message).replace("fewer centres with centers=", "fewer points with --fraction")
    spelled = _KEYWORD.sub(lambda found: f"--{found[1]} {found[2] or ''}", text)
    return re.sub(r"(--\w+) (?=[ ,;.]|$)", r"\1", spelled)
