"""From the rows below a header to columns, without the rows that hold no data."""

from __future__ import annotations

import array
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxq.tables.cells import Numbers, clean
from jaxq.tables.header import Schema, key_of
from jaxq.tables.table import Row, Table

_CHUNK = 2**12  # rows that are held as Python objects at once
_MAX_REMARKS = 1000  # rows without data that are kept, in case one gives a setting
_DIGIT = re.compile(r"\d")
_TOTALS = ("total", "totals", "sum")


class Sheet(NamedTuple):
    """Rows of text. `noun` is what their numbers count; a workbook has no `delimiter`."""

    noun: str
    delimiter: str
    above: list[Row]
    header: Row
    rows: Iterator[Row]


def gather(sheet: Sheet, schema: Schema) -> Table:
    line, header = sheet.header
    try:
        positions = schema.locate(header)
    except ValueError as error:
        raise ValueError(f"{sheet.noun} {line}: {error}") from None
    while not clean(header[-1]):
        header = header[:-1]
    sieve = _Sieve(sheet, schema, header, positions)
    # Packed text takes a quarter of the memory, but would forget which cells were numbers.
    kind = np.dtypes.StringDType() if sheet.delimiter else object
    chunks: dict[str, list[np.ndarray]] = {ours: [] for ours in positions}
    filled, rows = set(), sieve.data()
    # One flat list, since a list for each row would keep the garbage collector busy.
    while chunk := list(itertools.chain.from_iterable(itertools.islice(rows, _CHUNK))):
        columns = [chunk[at :: len(header)] for at in range(len(header))]
        for ours, at in positions.items():
            chunks[ours].append(np.array(columns[at], kind))
        filled |= {at for at, column in enumerate(columns) if any(column)}
    if not sieve.lines:
        raise ValueError("The table has a header but no rows.")
    unread = [
        clean(heading) or f"number {at + 1}"
        for at, heading in enumerate(header)
        if at in filled and at not in positions.values() and not numbers_rows(at, heading)
    ]
    numbers = np.array(sieve.lines)
    return Table(
        {ours: np.concatenate(chunks.pop(ours)) for ours in positions},
        {ours: header[at] for ours, at in positions.items()},
        unread,
        sheet.noun,
        numbers,
        np.isin(numbers, sieve.commented),
        sheet.delimiter,
        sheet.above,
        [sheet.header, *sieve.remarks],
    )


def numbers_rows(position: int, heading: str) -> bool:
    """Whether a column is the index that pandas or R puts first."""
    return position == 0 and key_of(heading) in ("", "unnamed0", "index")


class _Sieve:
    def __init__(
        self, sheet: Sheet, schema: Schema, header: list[str], positions: dict[str, int]
    ) -> None:
        self.sheet, self.header = sheet, header
        self.labels = [positions[ours] for ours in schema.labels]
        self.numbers = [positions[ours] for ours in schema.numbers if ours in positions]
        self.starts_with_data = 0 in positions.values()
        self.keys = list(filter(None, map(key_of, header)))
        self.remarks: list[Row] = []
        self.commented: list[int] = []
        self.lines = array.array("q")

    def data(self) -> Iterator[list[str]]:
        """The rows that hold data, each as wide as the header. `lines` says where they were."""
        width, number = len(self.header), self.numbers[0]
        first, last = self.labels[0], self.labels[-1]
        for line, row in self.sheet.rows:
            if (
                len(row) == width
                and row[first].strip()
                and row[last].strip()
                and _DIGIT.search(row[number])
                and row[number] != self.header[number]
                and not row[0].startswith("#")
            ):
                self.lines.append(line)
                yield row
            elif any(row):
                if self._holds_data(line, padded := row + [""] * (width - len(row))):
                    self.lines.append(line)
                    yield padded[:width]
                elif len(self.remarks) < _MAX_REMARKS:
                    self.remarks.append((line, row))

    def _holds_data(self, line: int, row: list[str]) -> bool:
        too_wide = any(map(clean, row[len(self.header) :]))
        is_comment = self.starts_with_data and row[0].startswith("# ")
        if not too_wide and self._is_whole(row):
            self.commented += [line] * is_comment
            return True
        if is_comment or self._is_filler(row):
            return False
        if too_wide:
            raise ValueError(
                f"{self.sheet.noun} {line}: there are more cells than the header's"
                f" {len(self.header)}. Give each column a heading, and put quotation marks around"
                f" a name or number that holds {self.sheet.delimiter or ','!r}."
            )
        return True  # and whoever reads its cells will say what is wrong

    def _is_whole(self, row: list[str]) -> bool:
        try:
            for at in self.numbers:
                Numbers(self.sheet.delimiter).read(row[at])
        except ValueError:
            return False
        return all(clean(row[at]) for at in self.labels)

    def _is_filler(self, row: list[str]) -> bool:
        """Whether a row is empty, a comment, a rule, a total or a header."""
        texts = [text for text in map(clean, row) if text.strip("-=:`\x1a")]
        if not texts or list(filter(None, map(key_of, texts))) == self.keys:
            return True
        is_remark = texts[0].startswith(("#", "```")) or key_of(texts[0]) in _TOTALS
        return is_remark and (len(texts) < 4 or not row[self.labels[-1]].strip())
