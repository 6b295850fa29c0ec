"""One file that holds a JSON header and arrays. It is written atomically and holds no code."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 1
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


def read(path: PathLike, kind: str) -> tuple[Any, dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read("header.json"))
                if header["kind"] != f"nnngp {kind}":
                    raise KeyError("kind")
                if header["format"] <= FORMAT_VERSION:
                    if archive.testzip() is not None:
                        raise zipfile.BadZipFile("checksum")
                    return header["content"], {
                        name.removesuffix(".npy"): np.lib.format.read_array(
                            archive.open(name), allow_pickle=False
                        )
                        for name in archive.namelist()
                        if name.endswith(".npy")
                    }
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
        "file. Check the path, or copy the file again."
    )
