"""Load and save models as tables, NumPy archives and MATLAB files."""

from __future__ import annotations

import os
from pathlib import Path

from numpy.typing import ArrayLike

from jaxq import tables
from jaxq.core.files import atomic_write
from jaxq.core.keywords import suggesting
from jaxq.core.remedies import Option
from jaxq.mdps.building.validity import check_discount
from jaxq.mdps.formats import archives, arrays, check_bytes, layouts, table
from jaxq.mdps.formats.choice import Choice
from jaxq.mdps.model import MDP, on_host

_ARCHIVES = {  # the reader, the writer, and the layout of a toolbox's P
    ".npz": (archives.read_npz, archives.write_npz, "ASS"),
    ".mat": (archives.read_mat, archives.write_mat, "SSA"),
}


@suggesting
def load(
    path: str | os.PathLike[str] | tables.Frame,
    discount: ArrayLike | None = None,
    *,
    names: tables.Names | None = None,
    layout: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> MDP:
    """Read a model from a table, or from a `.npz` or `.mat` file, of up to 1 GiB unpacked.

    A table has a row per outcome, and the columns state, action, next_state, probability, cost or
    reward, and optionally terminal, initial and discount. An archive needs only `transitions` and
    `costs`, as `MDP` takes them. Nothing is ever unpickled. Whatever is assumed or left unread is
    named in a warning.

    A table is read as people and their programs write it:
    - Headings may have any case, spacing, punctuation and units, and a title of up to 99 lines
      above them. Common spellings are known, such as from, to, prob, done and gamma. Lines such as
      `# discount,0.95` and `Time limit: 200` above the header give those settings.
    - The separator may be a comma, a semicolon, a tab, a bar or spaces. Empty rows, comments,
      rules, a repeated header, a row of totals and the row names of pandas or R are skipped.
    - Numbers may be written as 0,25 or 25% or 1/4, as 1.250,50 or $1,250.50, as (4) for −4, or as
      $- for 0. Both 1,234 and 1.234 take the decimal mark of the file's other numbers. If none
      shows it, 1.234 has a decimal point in a comma-separated file, and any other case gets a
      warning or is refused. A fraction that a spreadsheet has turned into a date is refused.
    - Named states keep the order of the state column. Whole numbers go by value, even if written as
      3.0, and become names unless they run from 0 without a gap. On a terminal row the next state
      may be empty, NA, or an end with no rows of its own.
    - A row that starts with "# " is kept if another row leads to that state. Otherwise it is kept
      only if it makes a sound state whose name without the # is unused, and a warning says which.
    - In a workbook a formula gives its last calculated value, and a merged cell counts on each of
      its rows.

    An archive may instead hold the arrays of `MDP.from_outcomes`, or pymdptoolbox's P and R.
    Without a `layout`, `transitions` must be SAS and P has the layout that fits its shape. If all
    fit, P is taken as ASS in `.npz` and SSA in `.mat`, with a warning. A `.mat` file must be of
    version 5 to 7. Its `next_states` count from 1, P and R may be cell arrays of one matrix for
    each action, and names are cell arrays of char (from `cellstr`) or char matrices.

    Sizes are checked first. A table may have 10⁷ lines of under 2²⁰ characters, an archive 10,000
    arrays of 2²⁷ entries each, and a cell array 10⁶ cells.

    Args:
        path: a file, whose suffix gives the format: `.csv`, `.tsv` or `.txt`, perhaps compressed,
            `.xlsx`, `.npz` or `.mat`. Or a pandas or Polars DataFrame, or a dict of columns.
        discount: replaces the file's. Where neither gives one, it is 0.9.
        names: maps our name for a column or an array to the file's, as in `{"state": "origin"}`.
        layout: the order of the axes of stored transitions, with S for a state and A for the
            action: "SAS", "ASS" or "SSA".
        sheet: which sheet of a workbook to read. The default is the one whose header fits best.
        encoding: the text encoding of a table that is not Unicode. The default then is
            Windows-1252.

    Raises:
        ValueError: for input that is wrong or ambiguous, with the line and the cause.
    """
    given = None if discount is None else check_discount(discount)
    layout = layouts.check_layout(layout)

    def from_table(source: Path | tables.Frame) -> MDP:
        if layout:
            raise ValueError(
                f"{Option('layout')} is for the arrays of a .npz or .mat file. Leave it out."
            )
        schema = table.SCHEMA.renamed(names)
        return table.to_model(tables.read(source, schema, encoding=encoding, sheet=sheet), given)

    if not isinstance(path, str | os.PathLike):
        if not tables.is_frame(path):
            raise TypeError(
                "load takes a file's path, a DataFrame or a dict of columns, not"
                f" {type(path).__name__}. Build a model from arrays with jaxq.MDP."
            )
        return from_table(path)
    path = Path(path).expanduser()
    size, suffix = path.stat().st_size, path.suffix.lower()
    try:
        if not path.is_file():
            raise ValueError("This is not a file.")
        if tables.is_table(path):
            return from_table(path)
        if suffix not in _ARCHIVES:
            raise ValueError(
                f"A model's file ends in .npz or .mat, or {tables.SUFFIXES}, not {suffix!r}. Save"
                " a table as CSV, or read it with pandas and pass the DataFrame."
            )
        tables.check_sheet(path, sheet)
        check_bytes(size, "The file")
        (read, _, usual), choice = _ARCHIVES[suffix], Choice(names)
        with path.open("rb") as file:
            return arrays.to_model(read(file, choice), choice, given, layout, usual)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def save(mdp: MDP, path: str | os.PathLike[str]) -> None:
    """Write a model so that `load` gives it back bit for bit; the suffix chooses the format.

    It may be `.npz`, `.mat`, `.csv`, `.tsv`, `.txt`, `.csv.gz` or `.tsv.gz`. The file appears whole
    or not at all, so a failure leaves an earlier one untouched.

    A name that a spreadsheet or pandas would take for a formula, a number, a date or a gap gets a
    leading apostrophe, which `load` takes off. Whole numbers are written as they are. A table with
    names outside ASCII starts with a byte-order mark, for Excel. The columns `state_index` and
    `action_index` appear only where the rows would not show the order, and an action that no state
    allows has one row of probability 0. A name may have up to 32,000 characters.
    """
    mdp, path = on_host(mdp, "save"), Path(path).expanduser()
    suffix = path.suffix.lower()
    if tables.is_writable(path):
        table.write(mdp, path)
    elif suffix in _ARCHIVES:
        with atomic_write(path.resolve()) as file:  # resolved, so that a link stays a link
            _ARCHIVES[suffix][1](arrays.from_model(mdp), file)
            check_bytes(file.tell(), "The file")
    else:
        hint = " Save the sheet as CSV." if suffix in (".xlsx", ".xls", ".ods") else ""
        raise ValueError(
            f"A model is saved as .npz, .mat, .csv, .tsv, .txt or .csv.gz, not {suffix!r}.{hint}"
        )
