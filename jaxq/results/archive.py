"""The `.npz` of a result or checkpoint: plain arrays, and a JSON text named `metadata`."""

from __future__ import annotations

import contextlib
import json
import zipfile
from pathlib import Path

import jax
import jaxlib
import numpy as np

from jaxq.core import files
from jaxq.core.memory import gibibytes, host_memory
from jaxq.core.types import Json
from jaxq.core.version import __version__

NEWEST_FORMATS = {"result": 2, "checkpoint": 4, "agent": 2}
_ADDED_TYPE = 2  # NumPy's mark of a type that another package defines


def library_versions() -> dict[str, str]:
    versions = {module.__name__: module.__version__ for module in (jax, jaxlib, np)}
    return {"jaxq": __version__} | versions


def write(
    path: Path, kind: str, metadata: Json, arrays: dict[str, np.ndarray], version: int = 1
) -> None:
    """Format 1 becomes 2 if an array has a type that NumPy's files lack, such as bfloat16."""
    types = {name: x.dtype.name for name, x in arrays.items() if x.dtype.isbuiltin == _ADDED_TYPE}
    metadata = {"kind": kind} | metadata | ({"types": types} if types else {})
    text = json.dumps(metadata, ensure_ascii=False)
    version = max(version, 2 if types else 1)
    members = {"format_version": np.int64(version), "metadata": np.str_(text)} | arrays
    members |= {name: arrays[name].view(f"u{arrays[name].itemsize}") for name in types}
    with files.atomic_write(path) as file:
        np.savez(file, allow_pickle=False, **members)


def read(path: Path, kind: str) -> tuple[Json, dict[str, np.ndarray]]:
    """The metadata with its "format", and the arrays. Raises ValueError unless it is whole."""
    with path.open("rb") as file:
        with decoding(path, kind):
            members = zipfile.ZipFile(file)
            size = sum(member.file_size for member in members.infolist())
        if size > host_memory() // 2:
            raise ValueError(
                f"{path} unpacks to {gibibytes(size)}, over half of this machine's memory. Open "
                "it with numpy.load, which reads one array at a time."
            )
        with decoding(path, kind):
            found = int(_member(members, "format_version.npy"))
        if found > (newest := NEWEST_FORMATS[kind]):
            raise ValueError(
                f"{path} has format version {found}, and this jaxq reads up to {newest}. "
                "Upgrade jaxq."
            )
        with decoding(path, kind):
            metadata = json.loads(_member(members, "metadata.npy").item()) | {"format": found}
            if metadata["kind"] != kind:
                raise ValueError(f"it is a {metadata['kind']}")
            own = ("format_version.npy", "metadata.npy")
            names = [name for name in members.namelist() if name not in own]
            arrays = {name.removesuffix(".npy"): _member(members, name) for name in names}
            # Format 1 has no `types`, and holds bfloat16 as two bare bytes.
            types = {name: "bfloat16" for name, x in arrays.items() if x.dtype == "V2"}
            types |= metadata.get("types", {})
            return metadata, arrays | {name: _typed(arrays[name], types[name]) for name in types}


def _typed(bits: np.ndarray, name: str) -> np.ndarray:
    dtype = np.dtype(name)
    if (dtype.isbuiltin, dtype.itemsize) != (_ADDED_TYPE, bits.itemsize):
        raise ValueError(f"it gives an array of {bits.dtype} the type {name}")
    return bits.view(dtype)


def _member(members: zipfile.ZipFile, name: str) -> np.ndarray:
    with members.open(name) as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):  # reading to the end also checks the member's CRC
            raise ValueError(f"{name} is longer than its header says")
        return array


def under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays named `prefix/NAME`, by NAME."""
    start = f"{prefix}/"
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}


def prefixed(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def decoding(path: Path, kind: str) -> contextlib.AbstractContextManager[None]:
    return files.decoding(f"jaxq {kind}", path)
