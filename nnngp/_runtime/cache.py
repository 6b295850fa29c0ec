"""JAX's cache of compiled programs on disk, which is off until it is given a folder."""

import functools
import logging
import os
from pathlib import Path

import jax
import platformdirs

# Some 1,200 programs. JAX looks at every entry before it adds one, which here takes 50 ms.
_MOST_BYTES = 2**26


@functools.cache
def use_cache() -> None:
    """In the folder that `NNNGP_CACHE` names, unless the user has set JAX's cache up themselves."""
    given = os.environ.get("NNNGP_CACHE", platformdirs.user_cache_dir("nnngp"))
    if given.lower() in ("", "0", "off", "false") or jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = _private_folder(Path(given).expanduser())
    except OSError as error:
        logging.getLogger("nnngp").warning(
            "Compiled programs are not kept, so fits will start slowly: %s. Set NNNGP_CACHE to a "
            "private folder, or to `off`.",
            error,
        )
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    # By default JAX keeps what took a second to compile, and most of our programs take less.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _private_folder(folder: Path) -> Path:
    """An entry is machine code, which JAX runs without asking who wrote it."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    is_shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    if is_shared or not os.access(folder, os.W_OK):
        raise PermissionError(f"{str(folder)!r} must be yours, and writable by you alone")
    return folder
