"""Read and write a checkpoint file: a zip of JSON, NumPy arrays and raw numbers, which is replaced as a whole."""

import contextlib
import glob
import io
import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.errors import CheckpointError
from pyomo_acp.runtime.checkpoint.codec import Encoded

FORMAT = "pyomo_acp checkpoint"
VERSION = 1
WAY_OUT = "It was left as it is. To start afresh, delete it or give another path."
_PROGRESS = ("progress.json", "progress.bin")
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, NotImplementedError, RuntimeError, OSError)


class Archive(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    progress: Encoded | None


def damaged(path: Path, reason: object) -> CheckpointError:
    return CheckpointError(f"Checkpoint '{path}' is truncated or damaged, or is no checkpoint ({reason}). {WAY_OUT}")


def read(path: Path) -> Archive | None:
    """Read a checkpoint file. None if there is no such file."""
    if path.exists() and not path.is_file():
        raise CheckpointError(f"Option 'checkpoint' must name a file, but '{path}' is a folder or a device.")
    try:
        stream = path.open("rb")
    except FileNotFoundError:
        return None
    except OSError as error:
        raise CheckpointError(f"Cannot read checkpoint '{path}': {error.strerror}. Choose another path.") from None
    try:
        with stream, zipfile.ZipFile(stream) as members:
            header = json.loads(members.read("header.json"))
            if not isinstance(header, dict) or header["format"] != FORMAT or not isinstance(header["version"], int):
                raise CheckpointError("its header is not ours")
            if header["version"] <= VERSION:
                names = members.namelist()
                arrays = {
                    name.removesuffix(".npy"): np.load(io.BytesIO(members.read(name)), allow_pickle=False)
                    for name in names
                    if name.endswith(".npy")
                }
                progress = Encoded(*map(members.read, _PROGRESS)) if _PROGRESS[0] in names else None
                return Archive(header, arrays, progress)
    except _DAMAGE as error:
        raise damaged(path, error) from None
    raise CheckpointError(
        f"Checkpoint '{path}' has format version {header['version']}, from a newer pyomo_acp. This one reads up to "
        f"version {VERSION}, so upgrade it. The file was left as it is."
    )


def write(path: Path, archive: Archive) -> None:
    """Replace the file. Whatever goes wrong, and whenever the process dies, it is either the old one or the new one."""
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as stream:
            with zipfile.ZipFile(stream, "w") as members:
                members.writestr("header.json", json.dumps({"format": FORMAT, "version": VERSION} | archive.header))
                for name, array in archive.arrays.items():
                    content = io.BytesIO()
                    np.save(content, array, allow_pickle=False)
                    members.writestr(f"{name}.npy", content.getvalue())
                for name, data in zip(_PROGRESS, archive.progress or (), strict=False):
                    members.writestr(name, data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def remove_partial_files(path: Path) -> None:
    """Delete the half-written files that a killed run left."""
    for partial in path.parent.glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError):
            partial.unlink()
