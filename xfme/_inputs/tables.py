"""Read tables of participants and events from text or a workbook, and give each session its row."""

import codecs
import csv
import io
import os
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import XfmeError, first_line, import_extra, listed
from xfme._inputs.labels import column_coords, read_labels

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Rows: TypeAlias = dict[int, list[str]]  # the rows that are not empty, by their line numbers
T = TypeVar("T", xr.DataArray, xr.Dataset)

_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff\x1a"))

_MISSING = {"", "n/a", "nan", "#n/a"}
MAYBE_MISSING = {"na", "null"}  # missing among numbers; among words they may be labels
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?0*\d{1,2})?", re.IGNORECASE | re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?(0,\d+|\d+,(\d{1,2}|\d{4,}))")
_NEARLY_NUMBER = re.compile(r"[-+<>$€£]?\d[\d.,' ]*[%+]?")

_BIDS_SUBJECT = "participant_id"  # as BIDS names that column
_TEMPORARY_NAME = "_values"  # an array's name while it is held in a Dataset


class Readable(Protocol):
    """A named file whose bytes can be read, such as a `Location`."""

    @property
    def name(self) -> str: ...

    def read(self) -> bytes: ...


def read_table(location: Readable, required: str, known: Sequence[str] = ()) -> pd.DataFrame:
    """Read a tab-separated table of BIDS, which must have the column `required`."""
    return as_table(split(decode(location), "\t", location), location, required, known)


def split(text: str, delimiter: str, location: Readable) -> Rows:
    """Split delimited text into rows of cells, and leave out the empty rows."""
    reader = csv.reader(
        io.StringIO(text.replace("\xa0", " "), newline=""), delimiter=delimiter, strict=True
    )
    try:
        lines = [(reader.line_num, list(map(str.strip, row))) for row in reader]
    except csv.Error as error:
        raise XfmeError(f"{location}, line {reader.line_num}: {error}; check its quotes.") from None
    for line, row in lines:  # a quote that opens in one row and closes in another joins them
        if any("\n" in cell and cell.count(delimiter) >= len(row) - 1 > 0 for cell in row):
            raise XfmeError(
                f"{location}, line {line}: one cell holds whole rows; check its quotes."
            )
    return {line: row for line, row in lines if any(row)}


def as_table(rows: Rows, location: Readable, required: str, known: Sequence[str]) -> pd.DataFrame:
    """Check the rows against their header, and return them as a table of text, by line.

    A missing value becomes None. The `known` columns may be written in any case.
    """
    if not rows:
        warnings.warn(f"{location.name} is empty.", stacklevel=2)
        return pd.DataFrame(columns=[required], dtype=object)
    written = rows.pop(min(rows))
    unseen = {required, *known} - set(written)
    header = [column_name(name, unseen) for name in written]
    _check_header(location, header, required)
    named = [number for number, name in enumerate(header) if name]
    nameless = [n for n, name in enumerate(header) if not name]
    key = header.index(required)
    for line, row in rows.items():
        stray = [row[number] for number in nameless if number < len(row)] + row[len(header) :]
        if len(row) <= named[-1] or any(stray):
            raise XfmeError(
                f"{location}, line {line}: the cells do not match the columns {listed(header)}; "
                "give each a value, or n/a, with one delimiter between them."
            )
        if row[key].lower() == required:
            raise XfmeError(f"{location}, line {line}: the header is repeated; remove it.")
    columns = [_with_missing([row[number] for row in rows.values()]) for number in named]
    cells = np.array(columns, object).T
    return pd.DataFrame(cells, list(rows), [header[number] for number in named], dtype=object)


def _with_missing(cells: list[str]) -> list[str | None]:
    """Put None in the cells that are missing. Among numbers, those include NA and null."""
    present = {cell for cell in set(cells) if cell.lower() not in _MISSING}
    certain = {cell for cell in present if cell.lower() not in MAYBE_MISSING}
    if certain != present and all(map(_NUMBER.fullmatch, _plain_spellings(certain).values())):
        present = certain
    return [cell if cell in present else None for cell in cells]


def decode(location: Readable) -> str:
    """Read a file as text, without invisible characters."""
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
        raise XfmeError(f"{location}, line {line}: this is not UTF-8; save it as UTF-8.")
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def trim(cell: str) -> str:
    return cell.replace("\xa0", " ").strip()


def column_name(name: str, known: set[str]) -> str:
    plain = re.sub(r"[\s-]+", "_", name.lower())
    return plain if plain in known else name


def _check_header(location: Readable, header: list[str], required: str) -> None:
    if required not in header:
        raise XfmeError(
            f"{location} must begin with a header of tab-separated columns, among them "
            f"{required!r}, but it begins with {listed(header, most=5)}."
        )
    if twice := {name for name, count in Counter(header).items() if name and count > 1}:
        raise XfmeError(f"{location} has the column {listed(sorted(twice))} twice; rename one.")


def numbers(column: "pd.Series[Any]", location: Readable) -> "pd.Series[float]":
    """Convert a column that must hold numbers, or raise at its first cell that is not one."""
    cells = _present(column.index, column)
    plain = _plain_spellings(cells.values())
    for line, cell in cells.items():
        if not _NUMBER.fullmatch(plain[cell]):
            raise XfmeError(
                f"{location}, line {line}: {column.name} is {cell!r}; write a plain number with a "
                "decimal point, or n/a."
            )
    return column.map(plain).astype(float)


def typed(table: pd.DataFrame, location: Readable) -> pd.DataFrame:
    """Convert the columns that hold only numbers, and warn of those that nearly do."""
    columns = {}
    lines = table.index.tolist()
    for name, column in zip(table, table.to_numpy(object).T, strict=True):
        cells = _present(lines, column)
        plain = _plain_spellings(cells.values())
        if all(map(_NUMBER.fullmatch, plain.values())):
            values = np.array([plain.get(cell, np.nan) for cell in column], float)
            is_whole = np.all(values % 1 == 0) and not np.any(np.abs(values) > 2**53)
            columns[name] = values.astype("int64") if is_whole else values
        else:
            _warn_of_text(str(name), cells, plain, location)
            columns[name] = pd.Series(column, table.index, object)
    return pd.DataFrame(columns, table.index)


def _present(lines: Iterable[Any], cells: Iterable[Any]) -> dict[Any, str]:
    return {line: cell for line, cell in zip(lines, cells, strict=True) if isinstance(cell, str)}


def _warn_of_text(
    name: str, cells: dict[Any, str], plain: dict[str, str], location: Readable
) -> None:
    """Warn of text that may be meant as a number, or as a missing value."""
    if (
        sum(bool(_NEARLY_NUMBER.fullmatch(plain[cell])) for cell in cells.values())
        >= len(cells) / 2
    ):
        line = next(line for line, cell in cells.items() if not _NUMBER.fullmatch(plain[cell]))
        warnings.warn(
            f"{location.name}, line {line}: {cells[line]!r} is not a plain number, so the column "
            f"{name!r} is kept as text.",
            stacklevel=2,
        )
    if doubtful := [line for line, cell in cells.items() if cell.lower() in MAYBE_MISSING]:
        warnings.warn(
            f"{location.name}, line {doubtful[0]}: {cells[doubtful[0]]!r} is kept as a label of "
            f"{name!r}; write n/a if it is missing.",
            stacklevel=2,
        )


def _plain_spellings(cells: Iterable[str]) -> dict[str, str]:
    """Spell each cell with ASCII digits and signs, and with a point for a decimal comma.

    Commas count as decimal only if one of them cannot be a thousands separator.
    """
    plain = {c: unicodedata.normalize("NFKC", c).replace("\u2212", "-") for c in set(cells)}
    has_comma = any(map(_DECIMAL_COMMA.fullmatch, plain.values()))
    if has_comma and not any("." in text for text in plain.values()):
        return {cell: text.replace(",", ".") for cell, text in plain.items()}
    return plain


@dataclass(frozen=True)
class _UserTable:
    """A table that the user has given by its path or URL."""

    path: str
    options: dict[str, Any] | None

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    def __str__(self) -> str:
        return self.path

    def read(self) -> bytes:
        import fsspec

        options = (self.options or {}) if "://" in self.path else {}
        try:
            system, path = fsspec.url_to_fs(self.path, **options)
            return bytes(system.cat_file(path))
        except OSError as error:
            raise XfmeError(f"Cannot read the table {self.path}: {first_line(error)}") from error


def read_sheet(
    table: Table, keys: Collection[str], storage_options: dict[str, Any] | None = None
) -> pd.DataFrame:
    """Read a table that has at least one of the `keys` as a column. Those stay as written."""
    known = {*keys, *([_BIDS_SUBJECT] if "subject" in keys else [])}
    if isinstance(table, pd.DataFrame):
        sheet = table.reset_index(drop=not any(table.index.names))
        unseen = known - set(sheet)
        sheet = sheet.rename(columns=lambda name: column_name(str(name), unseen))
        if not sheet.columns.is_unique or known.isdisjoint(sheet):
            raise _no_key("The table", keys, list(sheet))
    elif isinstance(table, str | os.PathLike):
        file = _UserTable(os.fspath(table), storage_options)
        is_workbook = file.name.lower().endswith((".xlsx", ".xlsm", ".xls", ".ods"))
        rows = _workbook(file) if is_workbook else _delimited(file, known)
        if not (found := _keys_among(rows, known)):
            raise _no_key(str(file), keys, rows[min(rows)] if rows else [])
        text = as_table(rows, file, found[0], found)
        sheet = text[found].join(typed(text.drop(columns=found), file))
    else:
        raise XfmeError(f"table must be a path or a DataFrame, not {table!r}.")
    is_alias = "subject" in keys and "subject" not in sheet and _BIDS_SUBJECT not in keys
    return sheet.rename(columns={_BIDS_SUBJECT: "subject"} if is_alias else {})


def _keys_among(rows: Rows, known: set[str]) -> list[str]:
    header = rows[min(rows)] if rows else []
    unseen = known - set(header)
    names = (column_name(name, unseen) for name in header)
    return list(dict.fromkeys(name for name in names if name in known))


def _no_key(what: str, keys: Collection[str], header: list[Any]) -> XfmeError:
    return XfmeError(
        f"{what} must begin with a header that names each column once, and one of {listed(keys)} "
        f"to say which recording a row is for; it has {listed(header, most=6)}."
    )


def _delimited(file: _UserTable, known: set[str]) -> Rows:
    """Split a file at the delimiter that shows a known column. Excel's "sep=" line is skipped."""
    text = re.sub(r"\Asep=.(?=[\r\n])", "", decode(file))
    header = next((line for line in text.splitlines() if line.strip("\t,; ")), "")
    for delimiter in "\t;,":
        cells = [trim(cell).strip('"') for cell in header.split(delimiter)]
        if len(cells) > 1 and _keys_among({1: cells}, known):
            return split(text, delimiter, file)
    return split(text, ",", file)


def _workbook(file: _UserTable) -> Rows:
    """Read a workbook's first sheet, repeating a merged cell's value in all that it spans."""
    openpyxl = import_extra("openpyxl", extra="excel")
    try:
        sheet = openpyxl.load_workbook(io.BytesIO(file.read()), data_only=True).worksheets[0]
    except (BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise XfmeError(f"{file} is not a workbook that xfme reads; save it as .xlsx.") from error
    cells = {(cell.row, cell.column): cell.value for row in sheet.iter_rows() for cell in row}
    for merged in sheet.merged_cells.ranges:
        cells |= dict.fromkeys(merged.cells, cells[merged.min_row, merged.min_col])
    rows: Rows = {}
    for (line, _), value in sorted(cells.items()):
        rows.setdefault(line, []).append("" if value is None else trim(str(value)))
    return {line: row for line, row in rows.items() if any(row)}


def with_table(data: T, dim: str, table: Table, storage_options: dict[str, Any] | None = None) -> T:
    """Add a table's columns along `dim`, joined on those that are coordinates there already."""
    along = (dim,) if dim in data.dims else ()
    coords = {str(k): coord for k, coord in data.coords.variables.items() if coord.dims == along}
    if not coords:
        raise XfmeError(
            "table= needs labels to match; name them in the path, as in P{subject}.edf."
        )
    sheet = read_sheet(table, coords, storage_options)
    keys = [name for name in sheet if name in coords]
    ours = list(zip(*(np.ravel(read_labels(coords[name])).tolist() for name in keys), strict=True))
    theirs = list(sheet[keys].itertuples(index=False, name=None))
    if len(set(map(_normalized_key, ours))) < len(set(map(str, ours))):
        raise XfmeError(f"Some recordings' {listed(keys)} differ only in case or leading zeros.")
    rows: dict[tuple[str, ...], int] = {}
    for number, key in enumerate(theirs):
        if rows.setdefault(_normalized_key(key), number) != number:
            raise XfmeError(f"The table has several rows for {_listed_keys([key])}; keep one.")
    if lacking := [key for key in ours if _normalized_key(key) not in rows]:
        if len(lacking) == len(ours):
            raise XfmeError(
                f"No row of the table matches: the recordings have the {listed(keys)} "
                f"{_listed_keys(ours)}, and the table has {_listed_keys(theirs)}."
            )
        warnings.warn(f"The table has no row for {_listed_keys(lacking)}.", stacklevel=2)
    wanted = set(map(_normalized_key, ours))
    if unused := [key for key in theirs if _normalized_key(key) not in wanted]:
        warnings.warn(
            f"The table's rows for {_listed_keys(unused)} have no recording.", stacklevel=2
        )
    places = [rows.get(_normalized_key(key), -1) for key in ours]
    columns = sheet.drop(columns=keys).reset_index(drop=True).reindex(places)
    return with_columns(data, dim, columns)


def with_columns(data: T, dim: str, columns: pd.DataFrame) -> T:
    """Add a row for each place along `dim`, or the only row if the data lack that dimension."""
    taken = {*data.coords, *data.dims, *getattr(data, "data_vars", ())}
    coords = {
        f"participant_{name}" if name in taken else name: coord if dim in data.dims else coord[0]
        for name, coord in column_coords(columns, dim).items()
    }
    if isinstance(data, xr.Dataset):
        return data.assign_coords(coords)
    # An array's own assign_coords takes time that grows with the square of their number.
    return (
        data.to_dataset(name=_TEMPORARY_NAME)
        .assign_coords(coords)[_TEMPORARY_NAME]
        .rename(data.name)
    )


def _normalized_key(key: tuple[Any, ...]) -> tuple[str, ...]:
    """Normalize a key, so that 7, 7.0, 007 and sub-07 are one label."""
    words = ("" if pd.isna(part) else str(part).strip().casefold() for part in key)
    bare = (re.sub(r"^(sub|ses|run|task)-", "", word) for word in words)
    return tuple(re.sub(r"^0*(\d+?)(\.0+)?$", r"\1", word) for word in bare)


def _listed_keys(keys: list[tuple[Any, ...]]) -> str:
    return listed(dict.fromkeys(", ".join(map(str, key)) for key in keys))
