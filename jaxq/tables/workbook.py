"""The rows of an `.xlsx` workbook, through openpyxl."""

from __future__ import annotations

import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxq.core.files import decoding
from jaxq.core.remedies import Option
from jaxq.core.warn import warn
from jaxq.tables.cells import as_text
from jaxq.tables.header import Schema
from jaxq.tables.limits import MAX_LINES, MAX_LINES_ABOVE_HEADER, check_bytes, check_count
from jaxq.tables.rows import Sheet
from jaxq.tables.table import Row

if TYPE_CHECKING:
    from openpyxl import Workbook

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]+(\d+)"')


def open_sheet(data: bytes, name: str | None, schema: Schema) -> Sheet:
    """The sheet of this name, or else the one with the likeliest header."""
    with decoding(".xlsx"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_bytes(sum(member.file_size for member in archive.infolist()))
    values = _open(data, computed=True)
    titles = [sheet.title for sheet in values.worksheets]
    if name is not None and name not in titles:
        raise ValueError(f"There is no sheet {name!r}. Give {Option('sheet')} one of {titles}.")
    tops = {
        title: list(itertools.islice(_rows(values, None, title), MAX_LINES_ABOVE_HEADER))
        for title in (titles if name is None else [name])
    }
    candidates = [(title, row) for title, top in tops.items() for row in top if any(row[1])]
    title, header = max(candidates, key=lambda x: schema.merit(x[1][1]), default=("", (0, [])))
    if schema.merit(header[1])[0] < 2:
        first = candidates[0][1][1] if candidates else []
        raise schema.no_header(f"in the first {MAX_LINES_ABOVE_HEADER} rows of a sheet", first)
    if others := sorted({each for each, _ in candidates} - {title}):
        warn(f"The sheet {title!r} is read, and not {others}. Choose one with {Option('sheet')}.")
    with decoding(".xlsx"):  # reading row by row, openpyxl tells of neither
        source = archive.read(values[title]._worksheet_path)
        has_formulas, merged = _FORMULA.search(source), _MERGED.findall(source)
    rows = _rows(values, _open(data, computed=False) if has_formulas else None, title)
    rows = _unmerged(rows, merged, header[0])
    above = list(itertools.islice(rows, header[0]))[:-1]
    return Sheet("Row", "", above, header, rows)


def _open(data: bytes, computed: bool) -> Workbook:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            "Reading an .xlsx file needs openpyxl: pip install openpyxl. Or save the sheet as CSV."
        ) from error
    with _quietly():
        return openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=computed, keep_links=False
        )


def _rows(values: Workbook, formulas: Workbook | None, title: str) -> Iterator[Row]:
    sheets = [book[title] for book in (values, formulas) if book is not None]
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state too small a size
    both = zip(*(sheet.iter_rows() for sheet in sheets), strict=True)
    for start in itertools.count(1, 1000):
        check_count(start, MAX_LINES, "lines in a table")
        with _quietly():
            chunk = list(itertools.islice(both, 1000))
        if not chunk:
            return
        for line, (row, *written) in enumerate(chunk, start):
            for cell, source in zip(row, *written, strict=True) if written else ():
                if cell.value is None and cell.data_type == "n" and source.data_type == "f":
                    raise ValueError(
                        f"The formula in cell {source.coordinate} has never been calculated. Open"
                        " the workbook in a spreadsheet, and save it."
                    )
            yield line, [as_text(cell.value) for cell in row]


def _unmerged(rows: Iterator[Row], merged: list[tuple[bytes, ...]], header: int) -> Iterator[Row]:
    """A cell that spans rows, as pandas writes an index, gives its value to each of them."""
    from openpyxl.utils import column_index_from_string

    spans: dict[int, dict[int, int]] = {}
    for letters, top, last in merged:
        spans.setdefault(int(top), {})[column_index_from_string(letters.decode()) - 1] = int(last)
    held: dict[int, tuple[str, int]] = {}
    for line, cells in rows:
        for at, bottom in spans.get(line, {}).items() if line > header else ():
            held[at] = (cells[at] if at < len(cells) else "", bottom)
        held = {at: span for at, span in held.items() if line <= span[1]}
        for at, (text, _) in held.items() if any(cells) else ():
            cells += [""] * (at + 1 - len(cells))
            cells[at] = text
        yield line, cells


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """openpyxl warns of the styles and extensions that it would lose in saving."""
    with decoding(".xlsx"), warnings.catch_warnings(action="ignore"):
        yield
