"""One `read` for every kind of table."""

from __future__ import annotations

import importlib
import zipfile
from pathlib import Path
from typing import IO

from jaxq.core.files import decoding
from jaxq.core.remedies import Option
from jaxq.tables import frames, rows, text, workbook
from jaxq.tables.frames import Frame
from jaxq.tables.header import Schema
from jaxq.tables.limits import check_bytes
from jaxq.tables.table import Table

_TEXT = (".csv", ".tsv", ".txt")
_WORKBOOKS = (".xlsx", ".xlsm")
_PACKED = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma", ".zip": "zipfile"}  # a Python may lack some
SUFFIXES = ".csv, .tsv or .txt, perhaps with .gz, .bz2, .xz or .zip after it, or .xlsx"


def is_table(path: Path) -> bool:
    suffix = path.suffix.lower()
    inner = path.with_suffix("").suffix.lower()
    return suffix in _TEXT + _WORKBOOKS or (suffix in _PACKED and inner in ("", *_TEXT))


def check_sheet(source: Path | Frame, sheet: str | None) -> None:
    if sheet is not None and not (isinstance(source, Path) and source.suffix.lower() in _WORKBOOKS):
        raise ValueError(f"{Option('sheet')} is for an .xlsx workbook. Leave it out.")


def read(
    source: Path | Frame, schema: Schema, *, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """The columns of `schema`, from a file for which `is_table` holds, or from a frame."""
    check_sheet(source, sheet)
    if not isinstance(source, Path):
        return frames.read(source, schema)
    check_bytes(source.stat().st_size)
    if source.suffix.lower() in _WORKBOOKS:
        return rows.gather(workbook.open_sheet(source.read_bytes(), sheet, schema), schema)
    packed = source.suffix.lower() in _PACKED
    data = _unpacked(source) if packed else source.read_bytes()
    return rows.gather(text.open_sheet(data, encoding, schema), schema)


def _unpacked(path: Path) -> bytes:
    """In pieces, so that a small file which unpacks without end is soon refused."""
    suffix, pieces, size = path.suffix.lower(), [], 0
    unpack = _only_member if suffix == ".zip" else importlib.import_module(_PACKED[suffix]).open
    with path.open("rb") as file:
        with decoding(suffix):
            stream = unpack(file)
        while True:
            with decoding(suffix):
                pieces.append(stream.read(2**22))
            if not pieces[-1]:
                return b"".join(pieces)
            check_bytes(size := size + len(pieces[-1]))


def _only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    members = [x for x in archive.infolist() if not x.filename.startswith("__MACOSX")]
    if len(members) != 1 or members[0].compress_type > zipfile.ZIP_DEFLATED:
        raise ValueError("it must hold one table, packed in the usual way")
    return archive.open(members[0])
