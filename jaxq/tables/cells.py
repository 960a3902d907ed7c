"""One cell of a table: numbers, flags and names, as people and spreadsheets write them."""

from __future__ import annotations

import decimal
import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxq.core.warn import warn

MAX_WORD = 200  # characters in a heading, a setting or a formatted number, which patterns search

# How R, pandas and spreadsheets write a gap.
MISSING = frozenset("NA N/A n/a #N/A <NA> NaN nan None NULL null".split())

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\x1a"))
_SIGNS = str.maketrans("−–—⁄", "---/")
_TRUE = {"1", "true", "t", "yes", "y", "x", "wahr", "vrai", "verdadero", "vero"}
_FALSE = {"", "0", "false", "f", "no", "n", "falsch", "faux", "falso"}

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")  # which a spreadsheet shows as it is
_WHOLE = re.compile(r"-?[0-9]{1,18}(?:[.,]0*|(?:[.,][0-9]{1,30})?[eE]\+[01][0-9])?")
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = r"(?:\d*|[1-9]\d{0,2}(?:[%s' ’]\d{2,3})*[%s' ’]\d{3})"
_DECIMALS = {
    mark: re.compile(rf"[+-]?{_GROUPED % (other, other)}(?:\{mark}\d*)?(?:[eE][+-]?\d{{1,4}})?")
    for mark, other in (".,", ",.")
}
_FRACTION = re.compile(r"([+-]?)(?:(\d{1,20}) )?(\d{1,20}) ?/ ?(\d{1,20})")
_DATE = re.compile(
    r"(\d+[-/. ]*)?(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*[-/., \d]*"
    r"|\d+[-/.]\d+[-/.]\d+.*",
    re.IGNORECASE,
)


class Numeral(str):
    """The digits of a cell that held a number and not text, so that its decimal mark is certain."""


def as_text(value: object) -> str:
    """A cell of a workbook or a DataFrame."""
    if isinstance(value, float | np.floating | decimal.Decimal):
        whole = (number := float(value)).is_integer() and abs(number) < 1e18
        return "" if math.isnan(number) else Numeral(int(number) if whole else number)
    return "" if value is None else str(value)


def clean(text: str) -> str:
    """The text without what cannot be seen."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE)).replace("\xa0", " ")
    return text.strip()


def read_flag(text: str) -> bool:
    word = clean(text)
    if word in MISSING:
        return False
    word = str(_whole(word)) if _WHOLE.fullmatch(word) else word.lower()
    if word not in _TRUE and word not in _FALSE:
        raise ValueError(f"{text!r} is neither true nor false. Write 1 or 0")
    return word in _TRUE


def read_labels(columns: Sequence[Sequence[str]]) -> list[list[str]]:
    """Labels for the distinct cells of columns that name the same things. A blank stays empty.

    Ids that were written as floats become whole numbers again. `1.000` could be a thousand, so a
    column that also has plain integers keeps it as a name.
    """
    labels = [[_read_label(text) for text in column] for column in columns]
    filled = [[text for text in column if text and text not in MISSING] for column in labels]
    if all(text.isdecimal() for column in filled for text in column):
        return labels
    for column, texts in zip(filled, columns, strict=True):
        grouped = any(map(_EITHER_MARK.fullmatch, column)) and any(map(str.isdecimal, column))
        quoted = any(text.lstrip().startswith("'") for text in texts)
        if grouped or quoted or any(_whole(text) is None for text in column):
            return labels
    return [list(map(_as_integer, column)) for column in labels]


def name_of(label: str) -> str:
    return label.removeprefix("'")


def _read_label(text: str) -> str:
    """It keeps a leading apostrophe only where it could be taken for an index or a gap."""
    bare = text.strip()
    if bare.isascii() and bare.isalnum():
        return bare
    if bare.startswith("'"):
        name = bare[1:].removesuffix("'")
        return "'" + name if re.fullmatch(r"-?\d*|'.*", name, re.DOTALL) else name
    bare = clean(bare)
    whole = re.fullmatch(r"(-?\d+)[.,]0{1,2}", bare)  # a column of integers that became floats
    return whole[1] if whole else bare


def _as_integer(label: str) -> str:
    return label if label.isdecimal() or (value := _whole(label)) is None else str(value)


def _whole(text: str) -> int | None:
    if not _WHOLE.fullmatch(text):
        return None
    value = decimal.Decimal(text.replace(",", "."))
    return int(value) if value == int(value) else None


def write_name(name: str) -> str:
    """Guard with an apostrophe whatever a spreadsheet or pandas would not keep as it is."""
    if _INTEGER.fullmatch(name):
        return name
    if name[:1].isalpha() and name == clean(name):
        is_value = name in MISSING or name.lower() in ("nan", "inf", "infinity")
        is_flag = len(name) > 3 and name.lower() in _TRUE | _FALSE
        is_date = _DATE.fullmatch(name) and any(map(str.isdigit, name))
        if not (is_value or is_flag or is_date):
            return name
    needs_closing = name != name.rstrip() or name.endswith("'")
    return f"'{name}'" if needs_closing else f"'{name}"


class Numbers:
    """Reads a file's numbers, and learns from them which decimal mark it uses.

    `1,234` and `1.234` each have two readings. Such a cell is settled once the whole file is read.
    """

    def __init__(self, delimiter: str) -> None:
        self.marks: set[str] = set()
        self.delimiter, self.has_guessed = delimiter, False

    def read(self, text: str, *, at_most_one: bool = False) -> float | None:
        """The cell's value, or None if it depends on the decimal mark."""
        try:
            value = float(text)
        except ValueError:
            return self._read_formatted(text, at_most_one, None)
        if "." in text and not isinstance(text, Numeral):
            if not at_most_one and 1 <= abs(value) < 1000 and _EITHER_MARK.fullmatch(text.strip()):
                return None
            self.marks.add(".")
        if not math.isfinite(value):
            forbids = math.isinf(value) and not at_most_one
            remedy = ". To forbid an action, leave out its rows" if forbids else ""
            raise ValueError(f"{text!r} is not a finite number{remedy}")
        return value

    def read_plain(self, texts: np.ndarray, *, at_most_one: bool) -> np.ndarray:
        """Many cells at once, with NaN for any that `read` must look at."""
        try:
            values = texts.astype(np.float64)
        except ValueError:
            return np.full(len(texts), np.nan)
        decimals = np.strings.str_len(texts) - np.strings.find(texts, ".") - 1
        has_point = decimals < np.strings.str_len(texts)
        is_padded = np.strings.rstrip(texts) != texts
        doubtful = (
            (not at_most_one) & has_point & (abs(values) >= 1) & ((decimals == 3) | is_padded)
        )
        if (has_point & ~doubtful).any():
            self.marks.add(".")
        return np.where(doubtful | np.isinf(values), np.nan, values)

    def settle(self, text: str) -> float:
        """The value of a cell for which `read` gave None."""
        doubt = f"{text!r} is ambiguous: its mark may be a decimal mark or separate thousands."
        remedy = "Remove the separator, or add a fourth decimal"
        is_money = any(unicodedata.category(c) == "Sc" for c in text)
        is_plain_csv = self.delimiter == "," and "," not in text
        if len(self.marks) == 1 and not (is_plain_csv and self.marks == {","} and not is_money):
            (mark,) = self.marks
        elif is_plain_csv or not ("," in text or self.delimiter == ";" or self.marks or is_money):
            mark = "."
            if (is_money or self.marks or not is_plain_csv) and not self.has_guessed:
                warn(f"{doubt} It is read as a decimal mark. {remedy}.")
                self.has_guessed = True
        else:
            raise ValueError(f"{doubt} {remedy}")
        value = self._read_formatted(text, False, mark)
        assert value is not None
        return value

    def _read_formatted(self, text: str, at_most_one: bool, mark: str | None) -> float | None:
        is_padded = text != text.rstrip()
        if len(text := text.strip()) > MAX_WORD:
            raise ValueError(f"{text[:20] + '...'!r} is not a number")
        body, sign, exponent = _undress(text)
        if body.rstrip("? ") == "-":  # the accounting format's zero
            if is_padded or len(text) > 1:
                return 0.0
            raise ValueError(f"{text!r} is not a number. Write 0, or leave out the row")
        if fraction := _FRACTION.fullmatch(body):
            whole, above, below = (int(part or 0) for part in fraction.groups()[1:])
            if below:
                sign *= -1 if fraction[1] == "-" else 1
                return sign * (whole * below + above) / (below * 10**-exponent)
        readings = {m: value for m in ".," if (value := _decimal(body, m, exponent)) is not None}
        if len(set(readings.values())) == 2:
            if at_most_one:
                return sign * min(readings.values(), key=abs)
            return None if mark is None else sign * readings[mark]
        if readings:
            if len(readings) == 1:
                self.marks.update(readings)
            return sign * next(iter(readings.values()))
        if _DATE.fullmatch(body):
            raise ValueError(
                f"{text!r} is a date. A spreadsheet turns a fraction such as 1/3 into one: type"
                " =1/3 there instead"
            )
        raise ValueError(f"{text!r} is not a number" if body else "the cell is empty")


def _undress(text: str) -> tuple[str, int, int]:
    """Take off currency, accounting signs and %: the digits, a sign and a power of ten remain."""
    text = re.sub("([¼-¾⅐-⅞])", r" \1", clean(text))  # or 1½ would be read as 11/2
    text = "".join(c for c in text if unicodedata.category(c) != "Sc")
    text = re.sub("[¼-¾⅐-⅞\uff01-\uff5e]", lambda c: unicodedata.normalize("NFKC", c[0]), text)
    text = " ".join(text.translate(_SIGNS).split()).lstrip("'=").strip('"')
    sign = exponent = 0
    if negative := re.fullmatch(r"\(([^-]*)\)|([^-]+)-", text):
        text, sign = (negative[1] or negative[2] or "").strip(), -1
    if text.endswith("%"):
        text, exponent = text[:-1].rstrip(), -2
    return re.sub(r"^([+-]) ", r"\1", text), sign or 1, exponent


def _decimal(text: str, mark: str, exponent: int) -> float | None:
    """The value of `text` × 10^exponent if `mark` is the decimal mark, rounded once."""
    if not _DECIMALS[mark].fullmatch(text):
        return None
    digits, _, power = re.sub(rf"[^\d{mark}e+-]", "", text.lower()).partition("e")
    if not any(map(str.isdigit, digits)):
        return None
    value = float(f"{digits.replace(mark, '.')}e{int(power or 0) + exponent}")
    return value if math.isfinite(value) else None
