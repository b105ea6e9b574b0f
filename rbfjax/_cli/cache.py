"""Keeping compiled programs between runs, since compiling is most of a short command's time."""

import os
from contextlib import suppress
from pathlib import Path

import jax

_LARGEST_BYTES = 256 * 2**20


def use_cache() -> None:
    """Use the folder set in JAX, or else our own. Where none can be written, do without."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    with suppress(OSError, RuntimeError):
        if jax.config.values["jax_compilation_cache_dir"] is None:
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            folder = Path(home, "rbfjax")
            # The entries are machine code, so nobody else may write them.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(folder):
                return
            _prune(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _is_private(folder: Path) -> bool:
    status = folder.stat()
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _prune(folder: Path) -> None:
    entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > _LARGEST_BYTES:
            entry.unlink(missing_ok=True)
