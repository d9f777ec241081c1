"""Read tables of text, as editors and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import pandas as pd

from xfme._errors import XfmeError, listed

_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "n/a", "nan", "#n/a"}
MAYBE_MISSING = {"na", "null"}  # among numbers they are; among words they may be labels
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?0*\d{1,2})?", re.IGNORECASE | re.ASCII)
_NEARLY = re.compile(r"[-+<>$€£]?\d[\d.,' ]*[%+]?")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff\x1a"))


Rows: TypeAlias = dict[int, list[str]]  # those that are not empty, by line


class File(Protocol):
    @property
    def name(self) -> str: ...

    def read(self) -> bytes: ...


def read_table(location: File, required: str, known: Sequence[str] = ()) -> pd.DataFrame:
    """A table of BIDS, whose cells are parted by tabs."""
    return as_table(split(decode(location), "\t", location), location, required, known)


def split(text: str, delimiter: str, location: File) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    try:
        lines = [(reader.line_num, [trim(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise XfmeError(f"{location}, line {reader.line_num}: {error}; check its quotes.") from None
    for line, row in lines:  # a quote that opens in one row and closes in another joins them
        if any(own.count(delimiter) >= len(row) - 1 > 0 and "\n" in own for own in row):
            raise XfmeError(
                f"{location}, line {line}: one cell holds whole rows; check its quotes."
            )
    return {line: row for line, row in lines if any(row)}


def as_table(rows: Rows, location: File, required: str, known: Sequence[str]) -> pd.DataFrame:
    """Trimmed text, or None where it is missing, by line. The known columns take any case."""
    if not rows:
        warnings.warn(f"{location.name} is empty.", stacklevel=2)
        return pd.DataFrame(columns=[required], dtype=object)
    written = rows.pop(min(rows))
    header = [column_name(name, {required, *known} - set(written)) for name in written]
    _check_header(location, header, required)
    named = [number for number, name in enumerate(header) if name]
    for line, row in rows.items():
        if len(row) <= named[-1] or any(c for n, c in enumerate(row) if n not in named):
            raise XfmeError(
                f"{location}, line {line}: the cells do not match the columns {listed(header)}; "
                "give each a value, or n/a, with one delimiter between them."
            )
        if row[header.index(required)].lower() == required:
            raise XfmeError(f"{location}, line {line}: the header is repeated; remove it.")
    cells = [
        [None if row[n].lower() in _MISSING else row[n] for n in named] for row in rows.values()
    ]
    table = pd.DataFrame(cells, list(rows), [header[number] for number in named], dtype=object)
    for name, column in table.items():
        is_doubtful = _is_doubtful(column)
        if is_doubtful.any() and not _no_numbers(_plain_numbers(column[~is_doubtful])):
            table.loc[is_doubtful, name] = None
    return table


def _is_doubtful(column: "pd.Series[Any]") -> "pd.Series[bool]":
    return column.map(lambda cell: str(cell).lower() in MAYBE_MISSING).astype(bool)


def decode(location: File) -> str:
    data = location.read()
    encoding = next((name for mark, name in _MARKED_ENCODINGS if data.startswith(mark)), "utf-8")
    if data.replace(b"\xb5", b"").isascii():  # a micro sign in Latin-1, as many data sets have
        encoding = "latin-1"
    try:
        text = data.decode(encoding)
        position = text.find("\0")
    except UnicodeDecodeError as error:
        position = error.start
    if position >= 0:
        line = data.count(b"\n", 0, position) + 1
        raise XfmeError(f"{location}, line {line}: this is not UTF-8; save it so.")
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def trim(cell: str) -> str:
    return cell.replace("\xa0", " ").strip()


def column_name(name: str, known: set[str]) -> str:
    plain = re.sub(r"[\s-]+", "_", name.lower())
    return plain if plain in known else name


def _check_header(location: File, header: list[str], required: str) -> None:
    if required not in header:
        raise XfmeError(
            f"{location} must begin with a header of columns parted by tabs, among them "
            f"{required!r}, but it begins with {listed(header, most=5)}."
        )
    if twice := {name for name in header if name and header.count(name) > 1}:
        raise XfmeError(f"{location} has the column {listed(sorted(twice))} twice; rename one.")


def numbers(column: "pd.Series[Any]", location: File) -> "pd.Series[float]":
    """A column that must hold numbers."""
    plain = _plain_numbers(column)
    if len(odd := _no_numbers(plain[~_is_doubtful(column)])):
        raise XfmeError(
            f"{location}, line {odd[0]}: {column.name} is {column[odd[0]]!r}; write a plain number "
            "with a decimal point, or n/a."
        )
    return plain.astype(float)


def typed(table: pd.DataFrame, location: File) -> pd.DataFrame:
    """Make numbers of the columns that hold nothing else, and name those that nearly do."""
    columns = {}
    for name, column in table.items():
        plain = _plain_numbers(column)
        if not len(odd := _no_numbers(plain)):
            column = plain.astype(float)
            is_whole = (column % 1 == 0).all() and not (column.abs() > 2**53).any()
            column = column.astype("int64") if is_whole else column
        elif sum(bool(_NEARLY.fullmatch(cell)) for cell in plain.dropna()) >= plain.count() / 2:
            warnings.warn(
                f"{location.name}, line {odd[0]}: {column[odd[0]]!r} is no plain number, so the "
                f"column {name!r} is kept as text.",
                stacklevel=2,
            )
        if len(doubtful := column[_is_doubtful(column)]):
            warnings.warn(
                f"{location.name}, line {doubtful.index[0]}: {doubtful.iloc[0]!r} is kept as a "
                f"label of {name!r}; write n/a if it is missing.",
                stacklevel=2,
            )
        columns[name] = column
    return pd.DataFrame(columns, table.index)


def _plain_numbers(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Plain digits and signs. Commas are decimal only where they cannot part thousands."""
    cells = column.map(
        lambda cell: unicodedata.normalize("NFKC", cell).replace("\u2212", "-"), na_action="ignore"
    ).astype(object)
    texts = cells.dropna().tolist()
    has_comma = any(re.fullmatch(r"[+-]?(0,\d+|\d+,(\d{1,2}|\d{4,}))", text) for text in texts)
    if has_comma and not any("." in text for text in texts):
        return cells.str.replace(",", ".")
    return cells


def _no_numbers(cells: "pd.Series[Any]") -> list[int]:
    """The lines that hold something else."""
    return [line for line, cell in cells.dropna().items() if not _NUMBER.fullmatch(cell)]
