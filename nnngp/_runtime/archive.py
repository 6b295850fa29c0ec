"""One file that holds a JSON header and arrays. It is written atomically and holds no code."""

import contextlib
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 6
# We write without compression, so a real file holds all that it declares. One that was compressed
# afterwards may grow to a hundred times its size, and any file may grow to 64 MiB.
_MOST_INFLATION = 100
_ALWAYS_ALLOWED = 2**26
_LARGEST_HEADER = 2**27  # A million labels take a tenth of this.
PathLike = str | os.PathLike[str]


def check_folder(path: PathLike, name: str) -> Path:
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"`{name}` {str(path)!r} is a folder. Pass the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"`{name}` is in {str(path.parent)!r}, which is absent. Create it.")
    return path


def write(path: PathLike, kind: str, content: Any, arrays: Mapping[str, np.ndarray]) -> None:
    target = check_folder(path, "path").resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    header = {"kind": f"nnngp {kind}", "format": FORMAT_VERSION, "content": content}
    try:
        with open(temporary, "wb") as file:
            if target.exists():  # Before any content, so that a private file is never exposed.
                _copy_permissions(target, temporary)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", json.dumps(header))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: PathLike, kind: str) -> tuple[int, Any, dict[str, np.ndarray]]:
    """The file's format, its content and its arrays."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_sizes(archive, os.fstat(file.fileno()).st_size)
                header = json.loads(archive.read("header.json"))
                if header["kind"] != f"nnngp {kind}":
                    raise KeyError("kind")
                if header["format"] <= FORMAT_VERSION:
                    if archive.testzip() is not None:
                        raise zipfile.BadZipFile("checksum")
                    return (
                        header["format"],
                        header["content"],
                        {
                            name.removesuffix(".npy"): _read_array(archive, name)
                            for name in archive.namelist()
                            if name.endswith(".npy")
                        },
                    )
        except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, RuntimeError,
                TypeError, ValueError) as error:  # fmt: skip
            raise damaged(path, kind) from error
    raise ValueError(
        f"{str(path)!r} has format {header['format']}, from a newer nnngp; this one reads up to "
        f"format {FORMAT_VERSION}. Upgrade nnngp."
    )


def damaged(path: PathLike, kind: str) -> ValueError:
    return ValueError(
        f"{str(path)!r} is not a whole nnngp {kind}: it is truncated, damaged or another kind of "
        f"file, or it declares over {_MOST_INFLATION} times its own size. Check the path, or copy "
        "the file again."
    )


def _check_sizes(archive: zipfile.ZipFile, file_size: int) -> None:
    """Before anything is read. `zipfile` itself never inflates a member past its declared size."""
    declared = sum(member.file_size for member in archive.infolist())
    if declared > max(_MOST_INFLATION * file_size, _ALWAYS_ALLOWED):
        raise ValueError(f"it declares {declared:,} bytes, but holds {file_size:,}")
    if archive.getinfo("header.json").file_size > _LARGEST_HEADER:
        raise ValueError("its header is too large")


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """NumPy would allocate whatever shape the member claims, so that is checked first."""
    npy = np.lib.format
    with archive.open(name) as member:
        first = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            member
        )
        if math.prod(shape) * max(dtype.itemsize, 1) > archive.getinfo(name).file_size:
            raise ValueError("shape")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _copy_permissions(source: Path, target: Path) -> None:
    if hasattr(os, "chown"):
        with contextlib.suppress(PermissionError):
            os.chown(target, -1, source.stat().st_gid)
    shutil.copymode(source, target)
