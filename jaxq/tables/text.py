"""From a text table's bytes to its rows: the encoding, the delimiter and the header."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from jaxq.core.remedies import Option
from jaxq.core.warn import warn
from jaxq.tables.header import Schema
from jaxq.tables.limits import MAX_LINE, MAX_LINES, MAX_LINES_ABOVE_HEADER, check_count
from jaxq.tables.rows import Sheet
from jaxq.tables.table import Row

_DELIMITERS = ",;\t| "
_ACTIONS_LINE = re.compile(r'"?# actions"?[,;\t]')  # of a model in format 1
_SAMPLE = 1000  # rows that must show that each starts with a name of its own
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def open_sheet(data: bytes, encoding: str | None, schema: Schema) -> Sheet:
    lines = _lines(data, _encoding_of(data, encoding))
    top = _top(lines)
    by_position = all(theirs.isdecimal() for theirs in filter(None, schema.names.values()))
    if by_position and len(schema.names) >= len(schema.groups):
        start, delimiter, header = _numbered_columns(top)
        above = start
    else:
        above, delimiter = _find_header(top, schema)
        start, header = above + 1, _cells(top[above], delimiter)
    if delimiter == " " and header[:1] == ["#"]:  # as NumPy writes it
        header = header[1:]
    rows = _rows(itertools.chain(top[start:], lines), delimiter, start)
    first = list(itertools.islice(rows, _SAMPLE))
    if _have_row_names([cells for _, cells in first if any(cells)], len(header)):
        header = ["", *header]
    titles = [(line + 1, _cells(top[line], delimiter)) for line in range(above)]
    return Sheet("Line", delimiter, titles, (above + 1, header), itertools.chain(first, rows))


def _have_row_names(rows: list[list[str]], width: int) -> bool:
    """R's `write.table` and pandas' `to_string` give the first column no heading."""
    one_more = all(len(row) == width + 1 for row in rows) and any(row[-1].strip() for row in rows)
    return one_more and len({row[0] for row in rows}) == len(rows) > 1


def _find_header(lines: list[str], schema: Schema) -> tuple[int, str]:
    """The line and the delimiter that give the most known headings; spaces are a last resort."""

    def merit(candidate: tuple[int, str]) -> tuple[int, bool, int]:
        index, delimiter = candidate
        known, few_others = schema.merit(_cells(lines[index], delimiter))
        return known, delimiter != " ", few_others

    indices = [i for i, line in enumerate(lines) if line and not _ACTIONS_LINE.match(line)]
    best = max(itertools.product(indices, _DELIMITERS), key=merit, default=None)
    if best is None or merit(best)[0] < 2:
        first = _split(lines[0])[1] if lines else []
        raise schema.no_header(f"in the first {MAX_LINES_ABOVE_HEADER} lines", first)
    return best


def _numbered_columns(lines: list[str]) -> tuple[int, str, list[str]]:
    """Where there are no headings: the first row, the delimiter, and a header counting from 0."""
    start = next((i for i, line in enumerate(lines) if line.strip()[:1] not in "#"), 0)
    delimiter, cells = _split(lines[start] if lines else "")
    filled = list(filter(None, cells))
    if filled == list(map(str, range(len(filled)))):  # pandas wrote those numbers itself
        return start + 1, delimiter, cells
    return start, delimiter, list(map(str, range(len(cells))))


def _split(line: str) -> tuple[str, list[str]]:
    delimiter = max(_DELIMITERS, key=lambda each: len(_cells(line, each)))
    return delimiter, _cells(line, delimiter)


def _encoding_of(data: bytes, given: str | None) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            "This is a workbook or an archive, not text. Save the sheet as CSV, or end the file's"
            " name in .xlsx, .csv.gz or .csv.zip, as it is."
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), given)
    if encoding is None and 4 * data.count(0, 0, 400) > len(data[:400]):
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    problem = _undecodable(data, encoding or "utf-8")
    if problem is None:
        return encoding or "utf-8"
    example = Option("encoding", "cp1251", python="load(path, encoding='cp1251')")
    remedy = f"Save the file as UTF-8, or give its code page, as in {example}."
    if encoding is not None or _undecodable(data, "cp1252"):
        raise ValueError(f"{problem}. {remedy}")
    warn(f"{problem}, so the table was read as Windows-1252. Do its names look wrong? {remedy}")
    return "cp1252"


def _undecodable(data: bytes, encoding: str) -> str | None:
    try:
        data.decode(encoding)
    except LookupError:
        raise ValueError(f"There is no text encoding named {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = 1 + data[: error.start].decode(encoding, "replace").count("\n")
        return f"Line {line} is not {encoding.removesuffix('-sig')} text"
    return None


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    check_count(max(map(data.decode(encoding).count, "\r\n")), MAX_LINES, "lines in a table")
    text = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    for line, content in enumerate(text, 1):
        if len(content) >= MAX_LINE:
            raise ValueError(f"Line {line} is past the limit of {MAX_LINE:,} characters.")
        yield content


def _top(lines: Iterator[str]) -> list[str]:
    """The lines that may hold the header, with a saved list of actions gathered into one."""
    top = []
    for line in itertools.islice(lines, MAX_LINES_ABOVE_HEADER):
        parts = [line]
        in_quotes = bool(_ACTIONS_LINE.match(line)) and line.count('"') % 2
        while in_quotes and (more := next(lines, "")):  # a name holds a line break
            parts.append(more)
            in_quotes ^= more.count('"') % 2
        top += ["".join(parts), *[""] * (len(parts) - 1)]
    return top


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell too long to be a heading or a setting
        return []


def _rows(lines: Iterable[str], delimiter: str, offset: int) -> Iterator[Row]:
    exhausted = False

    def watched() -> Iterator[str]:
        nonlocal exhausted
        yield from lines
        exhausted = True

    reader = csv.reader(watched(), delimiter=delimiter, skipinitialspace=True)
    line = offset + 1
    try:
        for cells in reader:
            if exhausted:  # or an open quotation mark in a note would swallow the rows below it
                raise csv.Error("a cell runs on to the end of the file")
            yield line, cells
            line = offset + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line}: {error}. Is a quotation mark left open?") from None
